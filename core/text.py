"""Makes users' text safe to display."""

from __future__ import annotations


def printable(text: str, keep: str = "\n") -> str:
    """Escape the control characters that are not in `keep`. They act on terminals, and break XML."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)
