"""Evaluates expressions and types. Anything with a side effect is emitted at once, as a statement."""

from __future__ import annotations

import re

from distcache.tofino.soft.compiler import operators, syntax
from distcache.tofino.soft.compiler.context import Arguments, Function, Method, Scope
from distcache.tofino.soft.compiler.operators import convert, known
from distcache.tofino.soft.compiler.preprocess import Where
from distcache.tofino.soft.compiler.values import (
    BOOL,
    INTEGER,
    NOTHING,
    Bits,
    Composite,
    Data,
    DataType,
    ListValue,
    Scalar,
    ScalarType,
    StructType,
    Value,
    Variable,
    constant,
    leaves,
)

_NUMBER = re.compile(r"(?:(\d{1,9})([ws]))?(?:0([xbod]))?([0-9a-f_]{1,1024})", re.IGNORECASE)
_BASES = {"x": 16, "b": 2, "o": 8, "d": 10}


def evaluate(node: syntax.Node, scope: Scope) -> Value:
    where = node.where
    match node:
        case syntax.Name():
            return scope.find(node.name, where)
        case syntax.Number():
            return _number(node)
        case syntax.Boolean():
            return constant(BOOL, node.text == "true")
        case syntax.Member():
            return _member(evaluate(node.base, scope), node.name, scope, where)
        case syntax.Slice():
            return _slice(node, scope)
        case syntax.Call():
            return _call(node, scope)
        case syntax.ListExpr():
            return ListValue(*_items(node.items, scope, where))
        case syntax.Cast():
            type_, operand = data_type(node.type, scope), evaluate(node.operand, scope)
            if isinstance(type_, StructType):
                return coerce(operand, type_, where)
            return operators.cast(operand, type_, where)
        case syntax.Unary():
            return operators.unary(node.op, evaluate(node.operand, scope), where)
        case syntax.Binary(op="&&" | "||"):
            return _logical(node, scope)
        case syntax.Binary():
            left, right = _in_order([node.left, node.right], scope)
            return operators.binary(node.op, left, right, where)
        case syntax.Choice():
            return _choice(node, scope)
    raise where.unsupported("this kind of expression here")


def evaluate_type(node: syntax.Node, scope: Scope) -> Value:
    if isinstance(node, syntax.BitType):
        return operators.bits(integer(node.width, scope) if node.width else 1, node.where)
    assert isinstance(node, syntax.NamedType)
    if node.args:
        raise node.where.error(f"{node.name} takes no type arguments here")
    return scope.find(node.name, node.where)


def data_type(node: syntax.Node, scope: Scope) -> DataType:
    """Evaluate a type that a variable or field can have."""
    found = evaluate_type(node, scope)
    if not isinstance(found, DataType) or found == INTEGER:
        raise node.where.error(f"{found.describe()} cannot be stored")
    return found


def integer(node: syntax.Node, scope: Scope) -> int:
    return known(evaluate(node, scope), node.where)


def condition(node: syntax.Node, scope: Scope) -> Scalar:
    return convert(evaluate(node, scope), BOOL, node.where)


def arguments(
    callee: str, nodes: list[syntax.Node], types: list[syntax.Node] | None, scope: Scope, where: Where
) -> Arguments:
    values, names = _items(nodes, scope, where)
    return Arguments(
        scope, where, callee, values, names, [evaluate_type(each, scope) for each in types or []]
    )


def coerce(value: Value, type_: DataType, where: Where) -> Data:
    """Convert a value to this type. A list becomes a struct, or a valid header."""
    if isinstance(type_, ScalarType):
        return convert(value, type_, where)
    if isinstance(value, Composite) and value.type == type_:
        return value
    if not isinstance(value, ListValue):
        raise where.error(f"expected {type_}, not {value.describe()}")
    names = value.names or list(type_.fields)
    if len(value.items) != len(type_.fields) or set(names) != set(type_.fields):
        raise where.error(f"{type_} has the fields {', '.join(type_.fields)}")
    given = dict(zip(names, value.items, strict=True))
    fields = {name: coerce(given[name], each, where) for name, each in type_.fields.items()}
    return Composite(type_, fields, constant(BOOL, 1) if type_.is_header else None)


def assign(out: Function, target: Value, value: Value, where: Where) -> None:
    places = writable(target, where)
    assert isinstance(target, Data)
    sources = leaves(coerce(value, target.type, where))
    if isinstance(value, ListValue):
        # The list may be made of the very fields that it is about to replace.
        sources = [out.keep(source.type, source.code) for source in sources]
    out.emit(*(place.store(source.code) for place, source in zip(places, sources, strict=True)))


def writable(target: Value, where: Where) -> list[Variable]:
    parts = leaves(target) if isinstance(target, Data) else []
    variables = [part for part in parts if isinstance(part, Variable)]
    if not isinstance(target, Data) or len(variables) < len(parts):
        raise where.error("this cannot be written: it is a constant, an `in` parameter or a result")
    return variables


def _number(node: syntax.Number) -> Scalar:
    found = _NUMBER.fullmatch(node.text)
    width, sign, base, digits = found.groups("") if found else ("",) * 4
    try:
        value = int(digits.replace("_", ""), _BASES[base.lower() or "d"])
    except ValueError:
        raise node.where.error(f"{node.text} is not a number") from None
    if sign.lower() == "s":
        raise node.where.unsupported("signed integers")
    return constant(operators.bits(int(width), node.where) if width else INTEGER, value)


def _member(base: Value, name: str, scope: Scope, where: Where) -> Value:
    if isinstance(base, Composite) and base.valid and name in ("isValid", "setValid", "setInvalid"):
        valid = base.valid

        def validity(args: Arguments) -> Value:
            args.take()
            if name == "isValid":
                return Scalar(BOOL, valid.code)
            assign(args.out, valid, constant(BOOL, name == "setValid"), where)
            return NOTHING

        return Method(validity)
    if name == "parser_err" and isinstance(base, Composite) and base.type.name.endswith("_from_parser_t"):
        scope.out.reads_parser_error = True
    return base.member(name, where)


def _slice(node: syntax.Slice, scope: Scope) -> Scalar:
    base = operators.number(evaluate(node.base, scope), node.where)
    high, low = integer(node.high, scope), integer(node.low, scope)
    if not 0 <= low <= high or (isinstance(base.type, Bits) and high >= base.type.width):
        raise node.where.error(f"{base.type} has no slice [{high}:{low}]")
    return operators.part(base, low, operators.bits(high - low + 1, node.where).width)


def _call(node: syntax.Call, scope: Scope) -> Value:
    function = evaluate(node.function, scope)
    if not isinstance(function, Method):
        raise node.where.error(f"{function.describe()} cannot be called")
    callee = getattr(node.function, "name", "this")
    return function.call(arguments(callee, node.args, node.type_args, scope, node.where))


def _items(nodes: list[syntax.Node], scope: Scope, where: Where) -> tuple[list[Value], list[str] | None]:
    names = [node.name for node in nodes if isinstance(node, syntax.Named)]
    if names and len(names) != len(nodes):
        raise where.error("name all of the items, or none")
    values = [node.value if isinstance(node, syntax.Named) else node for node in nodes]
    return [evaluate(value, scope) for value in values], names or None


def _in_order(nodes: list[syntax.Node], scope: Scope) -> list[Value]:
    """Evaluates left to right: an operand is read before the side effects of those after it."""
    values: list[Value] = []
    for node in nodes:
        with scope.out.captured() as effects:
            value = evaluate(node, scope)
        if effects:
            values = [
                scope.out.keep(each.type, each.code)
                if isinstance(each, Scalar) and each.const is None
                else each
                for each in values
            ]
        scope.out.emit(*effects)
        values.append(value)
    return values


def _logical(node: syntax.Binary, scope: Scope) -> Scalar:
    out, left = scope.out, condition(node.left, scope)
    with out.captured() as effects:
        right = condition(node.right, scope)
    if left.const is not None and right.const is not None and not effects:
        return constant(BOOL, left.const & right.const if node.op == "&&" else left.const | right.const)
    if not effects:
        return Scalar(BOOL, f"({left.code} {node.op} {right.code})")
    result = out.keep(BOOL, left.code)
    undecided = result.code if node.op == "&&" else f"!{result.code}"
    out.branch([(undecided, lambda: out.emit(*effects, f"{result.code} = {right.code};"))])
    return result


def _choice(node: syntax.Choice, scope: Scope) -> Scalar:
    out, test = scope.out, condition(node.condition, scope)
    before = dict(out.touched)
    with out.captured() as then_effects:
        first = evaluate(node.then, scope)
    touched_by_first, out.touched = out.touched, before
    with out.captured() as else_effects:
        second = evaluate(node.otherwise, scope)
    out.touched.update(touched_by_first)

    a, b = operators.unify(first, second, node.where)
    if test.const is not None:
        out.emit(*(then_effects if test.const else else_effects))
        return a if test.const else b
    if a.type == INTEGER:
        raise node.where.error("one side of ?: needs a width")
    if not then_effects and not else_effects:
        return Scalar(a.type, f"({test.code} ? {a.code} : {b.code})")
    result = out.variable(a.type, "choice")
    out.branch(
        [
            (test.code, lambda: out.emit(*then_effects, result.store(a.code))),
            (None, lambda: out.emit(*else_effects, result.store(b.code))),
        ]
    )
    return Scalar(a.type, result.code)
