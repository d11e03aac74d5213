"""Compiles the externs that the control plane does not see: Checksum, Hash and Random."""

from __future__ import annotations

import functools
import textwrap
from dataclasses import dataclass

from distcache.tofino.soft.compiler import operators
from distcache.tofino.soft.compiler.context import Arguments, Object, Unit
from distcache.tofino.soft.compiler.packets import chunks, zeros
from distcache.tofino.soft.compiler.stateful import Declaration, bits_type, enum_name
from distcache.tofino.soft.compiler.values import BOOL, NOTHING, Bits, Scalar, Value, flatten, literal

_WORD = Bits(64)


class Checksum(Object):
    """The Checksum extern, which computes the Internet checksum."""

    def __init__(self, declaration: Declaration) -> None:
        declaration.args.take()
        self._sum = declaration.args.out.variable(_WORD, "checksum")

    def p4_add(self, args: Arguments) -> Value:
        args.out.require_block((" parser",), "Checksum.add", args.where)
        fields = flatten(args.take("data")[0], args.where)
        if sum(field.type.width for field in fields) % 16:
            raise args.where.unsupported("adding anything but whole 16-bit words to a checksum")
        args.out.emit(f"{self._sum.code} += {_sum_of_words(fields)};")
        return NOTHING

    def p4_verify(self, args: Arguments) -> Value:
        """Verify the checksum. As on the chip, true means that it is wrong."""
        args.take()
        args.out.require_block((" parser",), "Checksum.verify", args.where)
        return args.out.keep(BOOL, f"fold({self._sum.code}) != 0xffff")

    def p4_update(self, args: Arguments) -> Value:
        args.out.require_block(("deparser",), "Checksum.update", args.where)
        data, *rest = args.take(*["data", "zeros_as_ones"][: max(1, len(args.values))])
        result = args.out.keep(Bits(16), f"(u16)~fold({_sum_of_words(flatten(data, args.where))})")
        if rest and operators.known(operators.convert(rest[0], BOOL, args.where), args.where):
            return Scalar(result.type, f"({result.code} ? {result.code} : 0xffff)")
        return result


def _sum_of_words(fields: list[Scalar]) -> str:
    """Return C for a number that folds to the sum of the 16-bit words. Invalid headers count as zero."""
    terms: dict[str | None, list[str]] = {}
    end = 0
    for field in fields:
        end += field.type.width
        for low in range(0, field.type.width, 32):
            piece = operators.part(field, low, min(32, field.type.width - low))
            terms.setdefault(field.guard, []).append(f"((u64){piece.code} << {-end % 16})")
    sums = {guard: " + ".join(group) for guard, group in terms.items()}
    return " + ".join(f"({guard} ? {code} : 0)" if guard else code for guard, code in sums.items()) or "0"


@dataclass(frozen=True)
class Polynomial(Value):
    """The parameters of a CRC, in the form that the usual catalogues give."""

    width: int
    coefficients: int
    reflected: bool
    initial: int
    final_xor: int
    top_bits: bool = False
    extended: bool = False

    def reflect(self, number: int) -> int:
        return int(f"{number:0{self.width}b}"[::-1], 2)

    def table(self) -> list[int]:
        """Return the table of the CRC of each byte. An unreflected CRC is kept at the top of 64 bits."""
        divisor = self.reflect(self.coefficients) if self.reflected else self.coefficients << 64 - self.width
        rows = []
        for byte in range(256):
            crc = byte if self.reflected else byte << 56
            for _ in range(8):
                carry, crc = (crc & 1, crc >> 1) if self.reflected else (crc >> 63, crc << 1 & _WORD.ones)
                crc ^= divisor * carry
            rows.append(crc)
        return rows


_STANDARD = {
    "CRC8": Polynomial(8, 0x07, False, 0, 0),
    "CRC16": Polynomial(16, 0x8005, True, 0, 0),
    "CRC32": Polynomial(32, 0x04C11DB7, True, 0xFFFFFFFF, 0xFFFFFFFF),
}


def crc_polynomial(declaration: Declaration) -> Polynomial:
    args = declaration.args
    type_ = bits_type(args.take_types(1)[0], args.where)
    values = args.take("coeff", "reversed", "msb", "extended", "init", "xor")
    coefficients, reflected, top_bits, extended, initial, final_xor = (
        operators.known(operators.convert(value, each, args.where), args.where)
        for value, each in zip(values, (type_, BOOL, BOOL, BOOL, type_, type_), strict=True)
    )
    return Polynomial(
        type_.width, coefficients, bool(reflected), initial, final_xor, bool(top_bits), bool(extended)
    )


class Hash(Object):
    """The Hash extern, which computes a CRC or the identity."""

    def __init__(self, declaration: Declaration) -> None:
        args, where = declaration.args, declaration.args.where
        self._type = bits_type(args.take_types(1)[0], where)
        algorithm, *rest = args.take(*["algo", "poly"][: max(1, len(args.values))])
        name = enum_name(algorithm, "HashAlgorithm_t", where)
        custom = rest[0] if rest and isinstance(rest[0], Polynomial) else None
        if (name == "CUSTOM") != bool(custom) or (rest and not custom):
            raise where.error("a Hash takes a CRCPolynomial if, and only if, its algorithm is CUSTOM")
        self._crc = custom or _STANDARD.get(name)
        if self._crc and self._crc.extended and self._type.width > self._crc.width:
            raise where.unsupported("extending a CRC beyond its width")

    def p4_get(self, args: Arguments) -> Value:
        args.out.require_block(("control",), "a hash", args.where)
        fields = flatten(args.take("data")[0], args.where)
        if not fields:
            raise args.where.error("there is nothing to hash")
        result = self._checked(args, self._crc, fields) if self._crc else self._identity(fields)
        return args.out.keep(self._type, operators.resize(result, self._type).code, "hash")

    def _identity(self, fields: list[Scalar]) -> Scalar:
        def low_word(value: Scalar) -> Scalar:
            return operators.part(value, 0, min(64, value.type.width))

        return functools.reduce(lambda a, b: operators.join(low_word(a), low_word(b)), fields)

    def _checked(self, args: Arguments, crc: Polynomial, fields: list[Scalar]) -> Scalar:
        table = _table_name(args.scope.unit, crc)
        start = crc.reflect(crc.initial) if crc.reflected else crc.initial << 64 - crc.width
        state = args.out.keep(_WORD, literal(start), "crc")
        step = "crc_reflected" if crc.reflected else "crc_plain"
        for chunk in chunks([*zeros(-sum(field.type.width for field in fields) % 8), *fields]):
            args.out.emit(
                f"{state.code} = {step}({table}, {state.code}, {chunk.code}, {chunk.type.width // 8});"
            )
        value = operators.part(state, 0 if crc.reflected else 64 - crc.width, crc.width)
        value = Scalar(value.type, f"({value.code} ^ {literal(crc.final_xor)})")
        spare = crc.width - self._type.width
        return operators.part(value, spare, self._type.width) if crc.top_bits and spare > 0 else value


def _table_name(unit: Unit, crc: Polynomial) -> str:
    name = f"crc{crc.width}_{crc.coefficients:x}_{'reflected' if crc.reflected else 'plain'}"
    rows = textwrap.fill(
        ", ".join(map(hex, crc.table())), 110, initial_indent="    ", subsequent_indent="    "
    )
    definition = f"static const u64 {name}[256] = {{\n{rows}\n}};"
    if definition not in unit.globals:
        unit.globals.append(definition)
    return name


class Random(Object):
    """The Random extern, whose numbers follow from the fabric's seed."""

    def __init__(self, declaration: Declaration) -> None:
        declaration.args.take()
        self._type = bits_type(declaration.args.take_types(1)[0], declaration.args.where)

    def p4_get(self, args: Arguments) -> Value:
        args.take()
        args.out.require_block(("control",), "Random", args.where)
        return args.out.keep(self._type, f"draw(&state->random) & {literal(self._type.ones)}", "random")
