"""Compiles the patterns of select cases, switch labels and table entries."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.tofino.soft.compiler import operators, syntax
from distcache.tofino.soft.compiler.context import Scope
from distcache.tofino.soft.compiler.expressions import evaluate
from distcache.tofino.soft.compiler.values import Bits, EnumType, Scalar, ScalarType, literal
from distcache.tofino.soft.layout import Match


def matches(case: syntax.Case, subjects: Sequence[Scalar], scope: Scope) -> list[Match]:
    keysets = case.keysets
    if len(keysets) == 1 and isinstance(keysets[0], syntax.Anything):
        keysets = keysets * len(subjects)
    if len(keysets) != len(subjects):
        raise case.where.error(f"expected {len(subjects)} value(s) to match, not {len(keysets)}")
    return [match(keyset, subject.type, scope) for keyset, subject in zip(keysets, subjects, strict=True)]


def match(keyset: syntax.Node, type_: ScalarType, scope: Scope) -> Match:
    if isinstance(type_, EnumType) and type_.serializable:
        type_ = Bits(type_.width)

    def value(node: syntax.Node) -> int:
        return operators.known(operators.convert(evaluate(node, scope), type_, node.where), node.where)

    if isinstance(keyset, syntax.Anything):
        return 0, 0, 0
    if isinstance(keyset, syntax.Span):
        low, high = value(keyset.low), value(keyset.high)
        if low > high:
            raise keyset.where.error(f"the range {low}..{high} is empty")
        return type_.ones, low, high
    mask = value(keyset.mask) if isinstance(keyset, syntax.Masked) else type_.ones
    wanted = value(keyset.value if isinstance(keyset, syntax.Masked) else keyset) & mask
    return mask, wanted, wanted


def test(subjects: Sequence[Scalar], patterns: Sequence[Match]) -> str:
    """Return a C condition that holds when every subject matches its pattern."""
    terms = []
    for subject, (mask, low, high) in zip(subjects, patterns, strict=True):
        masked = subject.code if mask == subject.type.ones else f"({subject.code} & {literal(mask)})"
        if low < high:
            terms.append(f"{masked} >= {literal(low)} && {masked} <= {literal(high)}")
        elif mask:
            terms.append(f"{masked} == {literal(low)}")
    return " && ".join(terms) or "1"
