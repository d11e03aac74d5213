"""Declares the suite's cases, and the checks by which they fail."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from distcache.core.errors import DistCacheError
from distcache.verify.packets.wiring import Far

if TYPE_CHECKING:
    from distcache.verify.packets.rig import Rig


class FailedError(DistCacheError):
    """The switch did not do what a case expects."""


class SkippedError(DistCacheError):
    """This set-up cannot show what a case is about."""


@dataclass(frozen=True)
class Case:
    """One test, and the programs that it applies to."""

    name: str
    programs: Sequence[str]
    far: Far | None
    body: Callable[[Rig], None]
    # The fewest layers that the program must be built for.
    layers: int = 2


def case(
    programs: Sequence[str], far: Far | None = None, layers: int = 2
) -> Callable[[Callable[[Rig], None]], Case]:
    """Declare a function as a case. Its module's name and its own are the released name, GROUP.CASE.

    A case that gives `far` needs a port in a second pipe, unless it wants nothing there.
    """

    def declare(body: Callable[[Rig], None]) -> Case:
        return Case(f"{body.__module__.rpartition('.')[2]}.{body.__name__}", programs, far, body, layers)

    return declare


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise FailedError(f"{what}: expected {wanted!r}, found {found!r}")


def expect_between(what: str, found: int, least: float, most: float) -> None:
    if not least <= found <= most:
        raise FailedError(f"{what}: expected {least:.0f} to {most:.0f}, found {found}")
