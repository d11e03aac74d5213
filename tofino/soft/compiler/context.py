"""The state of the compiler's walk: the names in scope, the C emitted so far, and the program's objects."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from distcache.tofino.soft.chips import Chip
from distcache.tofino.soft.compiler import syntax
from distcache.tofino.soft.compiler.preprocess import Where
from distcache.tofino.soft.compiler.values import (
    BOOL,
    Composite,
    Data,
    DataType,
    Scalar,
    ScalarType,
    Value,
    Variable,
)
from distcache.tofino.soft.layout import Layout, Site


@dataclass
class Unit:
    """The state that the whole program shares: its chip, its layout and its global C."""

    chip: Chip
    layout: Layout = field(default_factory=Layout)
    globals: list[str] = field(default_factory=list)
    """C that stands outside any function."""
    pipeline: str = ""
    """The name of the Pipeline instance, which begins every object's name."""
    sites: list[Site] | None = None
    """The places that note a step, in an instrumented build."""
    _numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1))

    def fresh(self, hint: str) -> str:
        return f"{hint}_{next(self._numbers)}"


@dataclass
class Frame:
    """A call that is being inlined, with the label that an early return jumps to."""

    label: str
    copy_out: list[str]
    touched: dict[object, Where] = field(default_factory=dict)
    """The tables and stateful objects used by the paths that return early."""
    jumped_to: bool = False


class Function:
    """The C function that is being emitted, for ingress or for egress."""

    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self.declarations: list[str] = []
        self.lines: list[str] = []
        self.frames: list[Frame] = []
        self.touched: dict[object, Where] = {}
        """The tables and stateful objects that some path to this point has used."""
        self.block = ""
        """Which of the six blocks is being emitted, such as "ingress parser"."""
        self.parser_error = self.variable(ScalarType(16), "parser_err")
        self.reads_parser_error = False
        self.port_metadata: Composite | None = None
        self.emitted_bytes = 0

    def emit(self, *lines: str) -> None:
        self.lines.extend(lines)

    def variable(self, type_: ScalarType, hint: str, guard: str | None = None) -> Variable:
        name = self.unit.fresh(hint)
        self.declarations.append(f"{type_.c} {name} = 0;")
        return Variable(type_, name, guard=guard)

    def allocate(self, type_: DataType, hint: str, guard: str | None = None) -> Data:
        if isinstance(type_, ScalarType):
            return self.variable(type_, hint, guard)
        valid = self.variable(BOOL, f"{hint}_valid") if type_.is_header else None
        guard = valid.code if valid else guard
        fields = {name: self.allocate(each, f"{hint}_{name}", guard) for name, each in type_.fields.items()}
        return Composite(type_, fields, valid)

    def keep(self, type_: ScalarType, code: str, hint: str = "t") -> Scalar:
        """Evaluate C code once, at this point, and return the temporary that holds the result."""
        variable = self.variable(type_, hint)
        self.emit(variable.store(code))
        return Scalar(type_, variable.code)

    @contextlib.contextmanager
    def captured(self) -> Iterator[list[str]]:
        outer, self.lines = self.lines, []
        try:
            yield self.lines
        finally:
            self.lines = outer

    def branch(self, arms: Sequence[tuple[str | None, Callable[[], object]]]) -> None:
        """Emit an if-else chain. The last condition may be None, for a plain else."""
        before = self.touched
        after = dict(before) if not arms or arms[-1][0] is not None else {}
        for position, (condition, body) in enumerate(arms):
            self.touched = dict(before)
            with self.captured() as lines:
                body()
            after.update(self.touched)
            head = ("} else " if position else "") + (f"if ({condition}) " if condition else "")
            self.emit(head + "{", *(f"    {line}" for line in lines))
        if arms:
            self.emit("}")
        self.touched = after

    def touch(self, thing: object, name: str, where: Where) -> None:
        """Record a use of a table or stateful object. As on the chip, a second on one path is an error."""
        if first := self.touched.get(thing):
            raise where.error(
                f"{name} is used twice on one path (first at {first.file}:{first.line});"
                " the chip reaches it once in a pass"
            )
        self.touched[thing] = where

    @contextlib.contextmanager
    def frame(self, name: str, copy_out: list[str]) -> Iterator[Frame]:
        frame = Frame(self.unit.fresh(f"end_{name}"), copy_out)
        self.frames.append(frame)
        yield frame
        self.frames.pop()
        self.touched.update(frame.touched)
        self.emit(*([f"{frame.label}:;"] if frame.jumped_to else []), *copy_out)

    def leave(self, whole_block: bool) -> None:
        """Jump to the end of the innermost call, or of the whole parser or control."""
        target = self.frames[0 if whole_block else -1]
        for frame in reversed(self.frames[1:] if whole_block else []):
            self.emit(*frame.copy_out)
        self.emit(f"goto {target.label};")
        target.jumped_to = True
        target.touched.update(self.touched)
        self.touched = {}

    def require_block(self, blocks: tuple[str, ...], what: str, where: Where) -> None:
        if not self.block.endswith(blocks):
            raise where.error(f"{what} cannot be used in the {self.block or 'top level'}")


@dataclass
class Scope:
    """The names that one block declares. A look-up goes on to the enclosing scopes."""

    out: Function
    path: str = ""
    """The control-plane name of the enclosing instance, such as "Ingress.cache"."""
    parent: Scope | None = None
    names: dict[str, Value] = field(default_factory=dict)

    @property
    def unit(self) -> Unit:
        return self.out.unit

    def nested(self) -> Scope:
        return replace(self, parent=self, names={})

    def declare(self, name: str, value: Value, where: Where) -> None:
        if name in self.names:
            raise where.error(f"{name} is declared twice")
        self.names[name] = value

    def find(self, name: str, where: Where) -> Value:
        if name in self.names:
            return self.names[name]
        if self.parent is None:
            raise where.error(f"{name} is not declared, or the software switch does not support it")
        return self.parent.find(name, where)

    def control_plane_name(self, node: syntax.Node, declared: str) -> str:
        name = node.annotations.get("name", declared)
        return name.lstrip(".") if name.startswith(".") or not self.path else f"{self.path}.{name}"


@dataclass
class Arguments:
    """The evaluated arguments of a call or a constructor."""

    scope: Scope
    where: Where
    callee: str
    values: list[Value]
    names: list[str] | None = None
    types: list[Value] = field(default_factory=list)

    @property
    def out(self) -> Function:
        return self.scope.out

    def take(self, *params: str) -> list[Value]:
        """Return the arguments in the order of `params`, which they must match exactly."""
        if len(self.values) != len(params):
            raise self.where.error(
                f"{self.callee}({', '.join(params)}) cannot take {len(self.values)} argument(s)"
            )
        if self.names is None:
            return self.values
        if sorted(self.names) != sorted(params):
            raise self.where.error(f"the parameters of {self.callee} are {', '.join(params)}")
        return [self.values[self.names.index(param)] for param in params]

    def take_types(self, count: int) -> list[DataType]:
        types = [each for each in self.types if isinstance(each, DataType)]
        if len(types) != count or len(self.types) != count:
            raise self.where.error(f"{self.callee} takes {count} type argument(s)")
        return types


@dataclass
class Method(Value):
    """Anything that can be called."""

    call: Callable[[Arguments], Value]

    def describe(self) -> str:
        return "a method"


class Object(Value):
    """A value whose P4 methods are its Python methods named `p4_<method>`."""

    def member(self, name: str, where: Where) -> Value:
        method = getattr(self, f"p4_{name}", None)
        return Method(method) if method else super().member(name, where)
