"""The compiler's representation of P4 types, and of the values of expressions while C is emitted.

Every bit<N> and bool is one C variable of 64 or 128 bits whose unused bits are zero. Headers and structs
exist only here, as trees of such variables.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from distcache.tofino.soft.compiler.preprocess import Where

WIDEST = 128


class Value:
    """Whatever a name or an expression can stand for."""

    def describe(self) -> str:
        return f"a {type(self).__name__}"

    def member(self, name: str, where: Where) -> Value:
        raise where.error(f"{self.describe()} has no member {name} that the software switch supports")


class Type(Value):
    def describe(self) -> str:
        return f"the type {self}"


@dataclass(frozen=True)
class ScalarType(Type):
    """A type that fits one C variable."""

    width: int

    @property
    def ones(self) -> int:
        return (1 << self.width) - 1

    @property
    def c(self) -> str:
        return "u128" if self.width > 64 else "u64"


@dataclass(frozen=True)
class Bits(ScalarType):
    def __str__(self) -> str:
        return f"bit<{self.width}>"


@dataclass(frozen=True)
class Bool(ScalarType):
    def __str__(self) -> str:
        return "bool"


@dataclass(frozen=True)
class Integer(ScalarType):
    """The type of constants that have no width."""

    def __str__(self) -> str:
        return "int"


BOOL, INTEGER = Bool(1), Integer(0)


@dataclass(frozen=True)
class EnumType(ScalarType):
    name: str
    serializable: bool
    members: dict[str, int] = field(compare=False)

    def __str__(self) -> str:
        return self.name

    def member(self, name: str, where: Where) -> Value:
        return constant(self, self.members[name]) if name in self.members else super().member(name, where)


@dataclass(frozen=True)
class StructType(Type):
    """A struct or header type."""

    name: str
    is_header: bool
    fields: dict[str, ScalarType | StructType] = field(compare=False)

    def __str__(self) -> str:
        return self.name

    @property
    def width(self) -> int:
        return sum(each.width for each in self.fields.values())


DataType = ScalarType | StructType


@dataclass
class Scalar(Value):
    """A value of a scalar type, as a C expression and, if it is known, as a constant."""

    type: ScalarType
    code: str
    """A C expression without side effects, which needs no parentheses."""
    const: int | None = None
    guard: str | None = None
    """For a field of a header: the C variable that says whether the header is valid."""

    def describe(self) -> str:
        return f"a value of type {self.type}"


@dataclass
class Variable(Scalar):
    """A scalar that can be assigned to."""

    written: str | None = None
    """A C flag that every assignment sets, for a field where the chip tells "never set" from zero."""

    def store(self, code: str) -> str:
        return f"{self.code} = {code};" + (f" {self.written} = 1;" if self.written else "")

    @property
    def root(self) -> str:
        return self.code


@dataclass(kw_only=True)
class VariableSlice(Variable):
    """Some bits of a variable, which can be assigned to."""

    whole: Variable
    low: int

    def store(self, code: str) -> str:
        kept = literal(self.whole.type.ones ^ self.type.ones << self.low)
        moved = f"({self.whole.type.c})({code}) << {self.low}"
        return self.whole.store(f"({self.whole.code} & {kept}) | {moved}")

    @property
    def root(self) -> str:
        return self.whole.root


@dataclass
class Composite(Value):
    """A struct or header, as a tree of values."""

    type: StructType
    fields: dict[str, Scalar | Composite]
    valid: Scalar | None

    def describe(self) -> str:
        return f"a value of type {self.type}"

    def member(self, name: str, where: Where) -> Value:
        if name not in self.fields and "_intrinsic_metadata_" in self.type.name:
            raise where.unsupported(f"{name} in {self.type}")
        if name not in self.fields:
            raise where.error(f"{self.type} has no field {name}")
        return self.fields[name]

    def scalar(self, name: str) -> Scalar:
        found = self.fields[name]
        assert isinstance(found, Scalar)
        return found

    def headers(self) -> Iterator[Composite]:
        if self.valid:
            yield self
        for each in self.fields.values():
            if isinstance(each, Composite):
                yield from each.headers()


Data = Scalar | Composite


@dataclass
class ListValue(Value):
    items: list[Value]
    names: list[str] | None

    def describe(self) -> str:
        return "a list"


class Nothing(Value):
    def describe(self) -> str:
        return "a call without a result"


NOTHING = Nothing()


def literal(number: int) -> str:
    if number >> 64:
        return f"((u128){number >> 64:#x}ull << 64 | {number & (1 << 64) - 1:#x}ull)"
    return f"{number}ull" if number < 256 else f"{number:#x}ull"


def constant(type_: ScalarType, number: int) -> Scalar:
    if type_ == INTEGER:
        return Scalar(type_, literal(number % 2**64), number)
    number &= type_.ones
    return Scalar(type_, f"((u128){literal(number)})" if type_.width > 64 else literal(number), number)


def flatten(value: Value, where: Where) -> list[Scalar]:
    """Return the fields of a value or a list, in the order that they would have in a packet."""
    if isinstance(value, Composite | ListValue):
        parts = value.items if isinstance(value, ListValue) else value.fields.values()
        return [scalar for part in parts for scalar in flatten(part, where)]
    if not isinstance(value, Scalar) or value.type == INTEGER:
        raise where.error(f"{value.describe()} has no width")
    return [value]


def leaves(value: Data) -> list[Scalar]:
    """Return every scalar that a value is made of, including its headers' validity bits."""
    if isinstance(value, Scalar):
        return [value]
    own = [value.valid] if value.valid else []
    return own + [leaf for each in value.fields.values() for leaf in leaves(each)]


def read_only(value: Data) -> Data:
    if isinstance(value, Scalar):
        return Scalar(value.type, value.code, value.const, value.guard)
    fields = {name: read_only(each) for name, each in value.fields.items()}
    return Composite(value.type, fields, value.valid and Scalar(BOOL, value.valid.code))
