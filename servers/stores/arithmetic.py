"""Numbers in text, as Redis reads and writes them: 64-bit integers, and the `long double` of x86-64."""

from __future__ import annotations

import re
from decimal import Decimal
from fractions import Fraction

SMALLEST, LARGEST = -(2**63), 2**63 - 1

_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_DECIMAL = re.compile(rb"([+-]?)(?=\.?[0-9])([0-9]*)\.?([0-9]*)(?:e([+-]?[0-9]+))?")
_HEXADECIMAL = re.compile(rb"([+-]?)0x(?=\.?[0-9a-f])([0-9a-f]*)\.?([0-9a-f]*)(?:p([+-]?[0-9]+))?")
_INFINITY = re.compile(rb"[+-]?inf(inity)?")
_LONGEST_REAL = 5 * 1024 - 1
_MANTISSA_BITS = 64
_LOWEST_BIT = -16445
_PLACES = 17
# No text that Redis takes has digits enough to bring a larger exponent back into range.
_MAX_EXPONENT = 40_000

INFINITE = Fraction(2**16384)


def integer(text: bytes) -> int | None:
    """Return the number, or None unless the text is a 64-bit integer in its canonical form."""
    return int(text) if _INTEGER.fullmatch(text) and SMALLEST <= int(text) <= LARGEST else None


def real(text: bytes) -> Fraction | None:
    """Return what C's `strtold` makes of the whole text, or None if it is no number or is out of range."""
    if len(text) > _LONGEST_REAL or text.count(b".") > 1:
        return None
    text = text.lower()
    if _INFINITY.fullmatch(text):
        return INFINITE
    match = _DECIMAL.fullmatch(text) or _HEXADECIMAL.fullmatch(text)
    if match is None:
        return None
    sign, whole, places, power = (part.decode() for part in match.groups(b"0"))
    # Decimal, because int() refuses a decimal text of over 4,300 digits.
    exponent = int(Decimal(power))
    if match.re is _DECIMAL:
        digits, base, exponent = int(Decimal(whole + places)), 10, exponent - len(places)
    else:
        digits, base, exponent = int(whole + places, 16), 2, exponent - 4 * len(places)
    if digits == 0:
        return Fraction(0)
    if abs(exponent) > _MAX_EXPONENT:
        return None
    size = rounded(digits * Fraction(base) ** exponent)
    if not 0 < size < INFINITE:
        return None
    return -size if sign == "-" else size


def rounded(number: Fraction) -> Fraction:
    """Return the nearest `long double`. A tie goes to the even one."""
    top_bit = number.numerator.bit_length() - number.denominator.bit_length()
    if abs(number) < Fraction(2) ** top_bit:
        top_bit -= 1
    step = Fraction(2) ** max(top_bit + 1 - _MANTISSA_BITS, _LOWEST_BIT)
    return round(number / step) * step


def real_text(number: Fraction) -> bytes:
    """Format the number with up to 17 decimal places, with no exponent and no trailing zero."""
    scaled = round(number * 10**_PLACES)
    digits = str(Decimal(abs(scaled))).rjust(_PLACES + 1, "0")
    text = f"{digits[:-_PLACES]}.{digits[-_PLACES:]}".rstrip("0").removesuffix(".")
    return (f"-{text}" if scaled < 0 else text).encode()
