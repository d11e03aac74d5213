"""Compiles conversions and operators on scalars: it checks their types, folds constants and writes the C."""

from __future__ import annotations

import operator
from collections.abc import Callable

from distcache.tofino.soft.compiler.preprocess import Where
from distcache.tofino.soft.compiler.values import (
    BOOL,
    INTEGER,
    WIDEST,
    Bits,
    EnumType,
    Scalar,
    ScalarType,
    Value,
    Variable,
    VariableSlice,
    constant,
    literal,
)

_COMPARISONS: dict[str, Callable[[int, int], int]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_BITWISE: dict[str, Callable[[int, int], int]] = {"&": operator.and_, "|": operator.or_, "^": operator.xor}
_WRAPPING: dict[str, Callable[[int, int], int]] = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_LONGEST_CONSTANT = 4096


def bits(width: int, where: Where) -> Bits:
    if not 0 < width <= WIDEST:
        raise where.unsupported(f"bit<{width}>: widths are 1 to {WIDEST}")
    return Bits(width)


def scalar(value: Value, where: Where) -> Scalar:
    if not isinstance(value, Scalar):
        raise where.error(f"expected a number or a bool, not {value.describe()}")
    return value


def number(value: Value, where: Where) -> Scalar:
    """Return the value as a bit<N> or an int. A serializable enum becomes its underlying type."""
    found = scalar(value, where)
    if isinstance(found.type, EnumType) and found.type.serializable:
        return Scalar(Bits(found.type.width), found.code, found.const)
    if not isinstance(found.type, Bits) and found.type != INTEGER:
        raise where.error(f"expected a number, not {found.describe()}")
    return found


def known(value: Value, where: Where) -> int:
    found = scalar(value, where).const
    if found is None:
        raise where.error("this must be a constant")
    return found


def convert(value: Value, type_: ScalarType, where: Where) -> Scalar:
    """Convert a value to this type, if P4 does so implicitly."""
    found = scalar(value, where)
    if found.type == type_:
        return found
    if found.type == INTEGER and isinstance(type_, Bits):
        return constant(type_, known(found, where))
    if isinstance(found.type, EnumType) and found.type.serializable and type_ == Bits(found.type.width):
        return number(found, where)
    raise where.error(f"expected {type_}, not {found.type}")


def cast(value: Value, type_: ScalarType, where: Where) -> Scalar:
    found = scalar(value, where)
    if found.type == type_:
        return found
    if BOOL in (found.type, type_):
        allowed = Bits(1) in (found.type, type_) or (found.type == INTEGER and found.const in (0, 1))
    elif isinstance(type_, EnumType):
        allowed = type_.serializable and number(found, where).type in (Bits(type_.width), INTEGER)
    else:
        allowed = number(found, where).const is not None or type_ != INTEGER
    if not allowed:
        raise where.error(f"{found.type} cannot be cast to {type_}")
    return resize(found, type_)


def resize(value: Scalar, type_: ScalarType) -> Scalar:
    """Truncate, or extend with zeros."""
    if value.const is not None:
        return constant(type_, value.const)
    code = value.code if type_.width >= value.type.width else f"({value.code} & {literal(type_.ones)})"
    # The C of a bool may be an int.
    same_in_c = type_.c == value.type.c and value.type != BOOL
    return Scalar(type_, code if same_in_c else f"(({type_.c}){code})", guard=value.guard)


def part(value: Scalar, low: int, width: int) -> Scalar:
    """Return `width` bits from bit `low` up. A part of a variable can be assigned to."""
    type_ = Bits(width)
    if value.const is not None:
        return constant(type_, value.const >> low)
    code = resize(Scalar(value.type, f"({value.code} >> {low})" if low else value.code), type_).code
    if isinstance(value, Variable):
        return VariableSlice(type_, code, guard=value.guard, whole=value, low=low)
    return Scalar(type_, code, guard=value.guard)


def words(value: Scalar) -> list[str]:
    """Return C for the 64-bit words of a value, least significant first."""
    return [part(value, low, min(64, value.type.width - low)).code for low in range(0, value.type.width, 64)]


def join(high: Scalar, low: Scalar) -> Scalar:
    type_ = Bits(high.type.width + low.type.width)
    if high.const is not None and low.const is not None:
        return constant(type_, high.const << low.type.width | low.const)
    return Scalar(type_, f"(({type_.c}){high.code} << {low.type.width} | {low.code})")


def unify(left: Value, right: Value, where: Where) -> tuple[Scalar, Scalar]:
    a, b = scalar(left, where), scalar(right, where)
    if a.type == b.type:
        return a, b
    a, b = number(a, where), number(b, where)
    type_ = b.type if a.type == INTEGER else a.type
    return convert(a, type_, where), convert(b, type_, where)


def unary(op: str, operand: Value, where: Where) -> Scalar:
    if op == "!":
        value = convert(operand, BOOL, where)
        return Scalar(BOOL, f"(!{value.code})") if value.const is None else constant(BOOL, not value.const)
    value = number(operand, where)
    if value.const is not None:
        return constant(value.type, -value.const if op == "-" else ~value.const)
    return _wrapped(value.type, f"{op}({value.type.c}){value.code}")


def binary(op: str, left: Value, right: Value, where: Where) -> Scalar:
    """Compile min, max, or any binary operator except && and ||."""
    if op in ("<<", ">>"):
        return _shift(op, number(left, where), number(right, where), where)
    if op == "++":
        a, b = number(left, where), number(right, where)
        if INTEGER in (a.type, b.type):
            raise where.error("both sides of ++ need a width")
        bits(a.type.width + b.type.width, where)
        return join(a, b)
    if op not in ("==", "!="):
        left, right = number(left, where), number(right, where)
    a, b = unify(left, right, where)
    if a.type == INTEGER and op in ("|+|", "|-|"):
        raise where.error(f"{op} needs a width")
    if a.const is not None and b.const is not None:
        return _fold(op, a.type, a.const, b.const, where)

    x, y, ones = a.code, b.code, literal(a.type.ones)
    if op in _COMPARISONS:
        return Scalar(BOOL, f"({x} {op} {y})")
    if op in _BITWISE:
        return Scalar(a.type, f"({x} {op} {y})")
    if op in _WRAPPING:
        return _wrapped(a.type, f"({a.type.c}){x} {op} {y}")
    if op in ("/", "%"):
        if not b.const or b.const.bit_count() != 1:
            raise where.error(f"the right side of {op} must be a constant power of two")
        return Scalar(a.type, f"({x} {op} {y})")
    if op == "|+|":
        return Scalar(a.type, f"saturated_sum_{a.type.c}({x}, {y}, {ones})")
    name = "saturated_difference" if op == "|-|" else op
    return Scalar(a.type, f"{name}_{a.type.c}({x}, {y})")


def _wrapped(type_: ScalarType, code: str) -> Scalar:
    return Scalar(type_, f"(({code}) & {literal(type_.ones)})")


def _fold(op: str, type_: ScalarType, a: int, b: int, where: Where) -> Scalar:
    if op in _COMPARISONS:
        return constant(BOOL, int(_COMPARISONS[op](a, b)))
    if op in ("/", "%") and (a < 0 or b <= 0):
        raise where.error(f"{a} {op} {b} has no value")
    functions: dict[str, Callable[[int, int], int]] = {
        **_BITWISE,
        **_WRAPPING,
        "/": operator.floordiv,
        "%": operator.mod,
        "min": min,
        "max": max,
        "|+|": lambda a, b: min(a + b, type_.ones),
        "|-|": lambda a, b: max(a - b, 0),
    }
    return constant(type_, functions[op](a, b))


def _shift(op: str, value: Scalar, amount: Scalar, where: Where) -> Scalar:
    type_ = value.type
    if amount.const is not None and not 0 <= amount.const <= _LONGEST_CONSTANT:
        raise where.error(f"cannot shift by {amount.const}")
    if value.const is not None and amount.const is not None:
        return constant(type_, value.const << amount.const if op == "<<" else value.const >> amount.const)
    if type_ == INTEGER:
        raise where.error(f"the left side of {op} needs a width")
    if amount.const is not None and amount.const >= type_.width:
        return constant(type_, 0)
    shifted = _wrapped(type_, f"({type_.c}){value.code} {op} {amount.code}")
    if amount.const is not None:
        return shifted
    return Scalar(type_, f"({amount.code} < {type_.width} ? {shifted.code} : 0)")
