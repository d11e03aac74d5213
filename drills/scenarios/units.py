"""Durations and percentages, as scenarios and options write them."""

from __future__ import annotations

import re

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0}
_NUMBER = r"(?:[0-9]{1,9}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})"
_PART = re.compile(rf"({_NUMBER}) ?(us|ms|s|m|h)")


def seconds(text: object, least: str, most: str) -> float:
    """Return the seconds of a duration such as 500ms or 1m30s. Raise ValueError if it is out of range."""
    value = _duration(text)
    if not _duration(least) <= value <= _duration(most):
        raise ValueError(f"write a time from {least} to {most}")
    return value


def share(text: object) -> float:
    """Return the share, from 0 to 1, of a percentage such as 0.5%."""
    if text == "0":
        return 0.0
    match = re.fullmatch(rf"({_NUMBER}) ?%", text) if isinstance(text, str) else None
    if not match or float(match[1]) > 100:
        raise ValueError("write a percentage from 0% to 100%, with its sign")
    return float(match[1]) / 100


def _duration(text: object) -> float:
    if text == "0":
        return 0.0
    if not (isinstance(text, str) and re.fullmatch(f"(?:{_PART.pattern}){{1,5}}", text)):
        raise ValueError("write a time with its unit, such as 500ms, 2s or 1m30s")
    return round(sum(float(number) * _SECONDS[unit] for number, unit in _PART.findall(text)), 6)
