"""Compiles match-action tables into a layout for the control plane and a lookup in C."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TypeVar, cast, get_args

from distcache.tofino.soft.compiler import keysets, operators, syntax
from distcache.tofino.soft.compiler.context import Arguments, Function, Object, Scope
from distcache.tofino.soft.compiler.expressions import data_type, evaluate, integer
from distcache.tofino.soft.compiler.instrumentation import note_step
from distcache.tofino.soft.compiler.preprocess import Where
from distcache.tofino.soft.compiler.stateful import DirectCounter, checked_size
from distcache.tofino.soft.compiler.statements import Action, ActionRun
from distcache.tofino.soft.compiler.values import BOOL, Bits, Scalar, ScalarType, Value, flatten, literal
from distcache.tofino.soft.layout import (
    ActionLayout,
    Call,
    Field,
    FixedEntry,
    KeyField,
    Match,
    MatchKind,
    TableLayout,
)

_PROPERTIES = ("key", "actions", "entries", "default_action", "size", "counters")
_DEFAULT_SIZE = 512
_WORD = Bits(64)

N = TypeVar("N", bound=syntax.Node)


@dataclass
class _ListedAction:
    action: Action
    bound: list[syntax.Node]
    """The arguments for parameters that have a direction. The entry supplies the rest."""
    params: dict[str, ScalarType]
    scope: str


@dataclass
class _ApplyResult(Value):
    row: Scalar
    run: ActionRun

    def describe(self) -> str:
        return "the result of a table"

    def member(self, name: str, where: Where) -> Value:
        if name in ("hit", "miss"):
            return Scalar(BOOL, f"({self.row.code} {'!=' if name == 'hit' else '=='} 0)")
        return self.run if name == "action_run" else super().member(name, where)


class Table(Object):
    """A P4 table. It enters the layout when first applied, as the real compiler drops an unused table."""

    def __init__(self, node: syntax.TableDecl, scope: Scope) -> None:
        self._node = node
        self._scope = scope
        self._index: int | None = None
        self._properties: dict[str, syntax.Property] = {}
        for each in node.properties:
            if each.name not in _PROPERTIES:
                raise each.where.unsupported(f"the table property {each.name}")
            if self._properties.setdefault(each.name, each) is not each:
                raise each.where.error(f"{each.name} is given twice")
        if "hidden" in node.annotations:
            raise node.where.unsupported("@hidden on a table")

        self._keys = self._list("key", syntax.KeyDecl)
        self._actions = [self._listed(each) for each in self._list("actions", syntax.Node)]
        self._counter = self._direct_counter()
        self.layout = self._lay_out()

    def p4_apply(self, args: Arguments) -> Value:
        args.take()
        out, layout = args.out, self.layout
        out.require_block(("control",), "a table", args.where)
        out.touch(self, f"the table {self._node.name}", args.where)
        if self._index is None:
            self._index = len(out.unit.layout.tables)
            out.unit.layout.tables.append(layout)

        out.emit(f"/* {layout.name.replace('*', '')} */")
        row, action, data = look_up(out, self._index, layout, self._key_values())
        if self._counter:
            self._counter.row = f"row_at({_place(self._index, layout)}, {row.code})"
        last = len(self._actions) - 1
        out.branch(
            [
                (
                    f"{action.code} == {i}" if i < last else None,
                    functools.partial(self._run, each, data, args),
                )
                for i, each in enumerate(self._actions)
            ]
        )
        if self._counter:
            self._counter.row = None
        return _ApplyResult(row, ActionRun(action, [each.action for each in self._actions]))

    def _run(self, listed: _ListedAction, data: list[Scalar], args: Arguments) -> None:
        values = [evaluate(each, self._scope) for each in listed.bound]
        values += unpack(data, list(listed.params.values()))
        listed.action.run(Arguments(args.scope, self._node.where, listed.action.node.name, values))

    # Reading the declaration

    def _list(self, name: str, kind: type[N]) -> list[N]:
        found = self._properties.get(name)
        return (
            [each for each in found.value if isinstance(each, kind)]
            if found and isinstance(found.value, list)
            else []
        )

    def _single(self, name: str) -> syntax.Node | None:
        found = self._properties.get(name)
        return found.value if found and isinstance(found.value, syntax.Node) else None

    def _is_const(self, name: str) -> bool:
        return name in self._properties and self._properties[name].const is not None

    def _key_values(self) -> list[Scalar]:
        values = [operators.scalar(evaluate(key.expression, self._scope), key.where) for key in self._keys]
        return [flatten(value, key.where)[0] for value, key in zip(values, self._keys, strict=True)]

    def _direct_counter(self) -> DirectCounter | None:
        node = self._single("counters")
        if node is None:
            return None
        counter = evaluate(node, self._scope)
        if not isinstance(counter, DirectCounter) or counter.taken:
            raise node.where.error("counters must name a DirectCounter that no other table has")
        counter.taken = True
        return counter

    def _action(self, node: syntax.Node) -> tuple[Action, list[syntax.Node]]:
        name, args = (node.function, node.args) if isinstance(node, syntax.Call) else (node, [])
        action = evaluate(name, self._scope)
        if not isinstance(action, Action):
            raise node.where.error(f"expected an action, not {action.describe()}")
        return action, args

    def _listed(self, node: syntax.Node) -> _ListedAction:
        action, bound = self._action(node)
        params = action.node.params
        if [bool(param.direction) for param in params] != [i < len(bound) for i in range(len(params))]:
            raise node.where.error(
                f"list {action.node.name} with the arguments that have a direction, and no others"
            )
        types = {}
        for param in params[len(bound) :]:
            type_ = data_type(param.type, action.scope)
            if not isinstance(type_, ScalarType):
                raise param.where.unsupported("a struct or header as action data")
            types[param.annotations.get("name", param.name)] = type_
        scopes = {"defaultonly": "DefaultOnly", "tableonly": "TableOnly"}
        scope = next((scopes[name] for name in node.annotations if name in scopes), "TableAndDefault")
        return _ListedAction(action, bound, types, scope)

    def _call(self, node: syntax.Node, may_add: bool = False) -> Call:
        action, args = self._action(node)
        position = next((i for i, each in enumerate(self._actions) if each.action is action), None)
        if position is None and may_add:
            self._actions.append(_ListedAction(action, [], {}, "DefaultOnly"))
            return Call(len(self._actions) - 1, [])
        if position is None:
            raise node.where.error(f"{action.node.name} is not among the actions of {self._node.name}")
        listed = self._actions[position]
        if len(args) != len(action.node.params):
            raise node.where.error(f"{action.node.name} takes {len(action.node.params)} argument(s)")
        values = [
            operators.known(operators.convert(evaluate(arg, self._scope), type_, arg.where), arg.where)
            for arg, type_ in zip(args[len(listed.bound) :], listed.params.values(), strict=True)
        ]
        return Call(position, values)

    def _lay_out(self) -> TableLayout:
        node, scope = self._node, self._scope
        with scope.out.captured() as effects:
            values = self._key_values()
        if effects:
            raise node.where.unsupported("a key that calls an extern")
        keys = [_key_field(key, value, scope) for key, value in zip(self._keys, values, strict=True)]
        if len({key.name for key in keys}) < len(keys):
            raise node.where.error(f"two keys of {node.name} have one name; give one a @name")
        if sum(key.match == "lpm" for key in keys) > 1:
            raise node.where.error(f"{node.name} has more than one lpm key")

        default = self._single("default_action")
        default_call = self._call(default or syntax.Name(node.where, "NoAction"), may_add=default is None)
        entries = self._entries(keys, values)
        size_node = self._single("size")
        size = integer(size_node, scope) if size_node else _DEFAULT_SIZE
        if len(entries) > size:
            raise node.where.error(f"{node.name} has {len(entries)} entries and a size of {size}")
        return TableLayout(
            name=f"{scope.unit.pipeline}.{scope.control_plane_name(node, node.name)}",
            size=checked_size(size, node.where),
            keys=keys,
            actions=[
                ActionLayout(
                    each.action.name, [Field(n, t.width) for n, t in each.params.items()], each.scope
                )
                for each in self._actions
            ],
            default=default_call,
            const_default=self._is_const("default_action"),
            entries=entries,
            const_entries=self._is_const("entries"),
            counts=self._counter.fields if self._counter else [],
        )

    def _entries(self, keys: list[KeyField], values: list[Scalar]) -> list[FixedEntry]:
        """Return the entries that the P4 declares, highest priority first."""
        prioritised = any(key.match in ("ternary", "range") for key in keys)
        entries: list[FixedEntry] = []
        for case in self._list("entries", syntax.Case):
            patterns = keysets.matches(case, values, self._scope)
            patterns = [
                _fitted(key, pattern, case.where) for key, pattern in zip(keys, patterns, strict=True)
            ]
            if not keys or (not prioritised and any(entry.matches == patterns for entry in entries)):
                raise case.where.error("this entry repeats a key, or the table has none")
            entries.append(FixedEntry(patterns, self._call(case.target)))
        if not prioritised:
            entries.sort(key=lambda entry: -sum(mask.bit_count() for mask, _, _ in entry.matches))
        return entries


def _key_field(key: syntax.KeyDecl, value: Scalar, scope: Scope) -> KeyField:
    if key.match not in get_args(MatchKind):
        raise key.where.unsupported(f"the match kind {key.match}")
    if key.match == "range" and value.type.width > 64:
        raise key.where.unsupported("a range key of more than 64 bits")
    name = key.annotations.get("name") or _key_name(key.expression, scope)
    return KeyField(name, value.type.width, cast(MatchKind, key.match))


def _key_name(node: syntax.Node, scope: Scope) -> str:
    match node:
        case syntax.Name():
            return node.name
        case syntax.Member():
            return f"{_key_name(node.base, scope)}.{node.name}"
        case syntax.Slice():
            return f"{_key_name(node.base, scope)}[{integer(node.high, scope)}:{integer(node.low, scope)}]"
        case syntax.Call(function=syntax.Member(name="isValid") as method):
            return f"{_key_name(method.base, scope)}.$valid"
    raise node.where.error("this key needs a @name")


def _fitted(key: KeyField, pattern: Match, where: Where) -> Match:
    mask, low, high = pattern
    ones = (1 << key.width) - 1
    if key.match == "range" and mask == 0:
        return ones, 0, ones
    fits = {
        "exact": low == high and mask == ones,
        "ternary": low == high,
        "lpm": low == high and mask == ones ^ ones >> mask.bit_count(),
        "range": mask == ones,
    }
    if not fits[key.match]:
        raise where.error(f"this pattern does not suit the {key.match} key {key.name}")
    return pattern


def _place(index: int, layout: TableLayout) -> str:
    """Return the table and its `struct shape`, which are the first arguments of runtime/tables.h."""
    stored_key = layout.key_words * (3 if layout.lookup == "scan" else 1)
    shape = f"{layout.key_words}, {layout.data_words}, ROW_DATA + {layout.data_words + stored_key}"
    return f"&tables[{index}], (struct shape){{{shape}}}"


def look_up(
    out: Function, index: int, layout: TableLayout, keys: list[Scalar]
) -> tuple[Scalar, Scalar, list[Scalar]]:
    """Emits a lookup. Gives the row (0 on a miss), the action's position, and the words of its data."""
    table = _place(index, layout)
    row, action = out.variable(_WORD, "row"), out.variable(_WORD, "action")
    data = [out.variable(_WORD, "data") for _ in range(layout.data_words)]

    def load_row() -> None:
        out.emit(action.store(f"row_at({table}, {row.code})[ROW_ACTION]"))
        out.emit(*(word.store(f"row_at({table}, {row.code})[ROW_DATA + {i}]") for i, word in enumerate(data)))

    def choose(number: int, call: Call) -> None:
        params = zip(layout.actions[call.action].params, call.arguments, strict=True)
        words = [value >> 64 * i & _WORD.ones for param, value in params for i in range(param.words)]
        out.emit(row.store(str(number)), action.store(str(call.action)))
        out.emit(*(word.store(literal(value)) for word, value in zip(data, words, strict=False)))

    if layout.const_entries or not keys:
        # Entries that cannot change become conditions, which the C compiler merges with the actions.
        arms = [
            (keysets.test(keys, entry.matches), functools.partial(choose, number, entry.call))
            for number, entry in enumerate(layout.entries, 1)
        ]
        miss = functools.partial(choose, 0, layout.default) if layout.const_default else load_row
        out.branch([*arms, (None, miss)])
    else:
        words = [word for key in keys for word in operators.words(key)]
        out.emit(row.store(f"lookup_{layout.lookup}({table}, (u64[]){{{', '.join(words)}}})"))
        load_row()
    named = {field.name: key for field, key in zip(layout.keys, keys, strict=True)}
    match, numbered = {"row": row, "action": action}, {str(at): word for at, word in enumerate(data)}
    out.emit(*note_step(out, "table", layout.name, key=named, match=match, data=numbered))
    return row, action, list(data)


def unpack(data: list[Scalar], types: list[ScalarType]) -> list[Scalar]:
    """Extract an action's arguments from the words of a table's row."""
    words, values = iter(data), []
    for type_ in types:
        low = next(words)
        values.append(Scalar(type_, operators.join(next(words), low).code if type_.width > 64 else low.code))
    return values
