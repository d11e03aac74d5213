"""The options that describe a cluster, which `plan` and `eval` share, and the format of its rates."""

from __future__ import annotations

from typing import Annotated

import typer

from distcache.core.errors import ConfigError
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol

RackServers = Annotated[int | None, typer.Option(min=1, metavar="N", help="Servers a rack. Default: 32.")]
Spines = Annotated[
    int | None,
    typer.Option(min=1, max=16384, metavar="N", help="Spines in an upper layer. Default: one a rack."),
]
Layers = Annotated[
    int | None, typer.Option(min=2, max=3, metavar="N", help="Layers of caches: 2, the default, or 3.")
]
SpineSpeed = Annotated[
    float | None,
    typer.Option(metavar="X", help="A spine is as fast as X racks. Default: racks divided by spines."),
]
Coherence = Annotated[
    str | None,
    typer.Option(
        metavar="PROTOCOL",
        help="How writes reach the caches: store-first, or the paper's two-phase. "
        "Default: a topology's, or store-first.",
    ),
]


def coherence_protocol(name: str | None, default: str = DEFAULT_COHERENCE.value) -> CoherenceProtocol:
    """Return the protocol that --coherence names, or the default without that option."""
    try:
        return CoherenceProtocol(default if name is None else name)
    except ValueError:
        names = " or ".join(protocol.value for protocol in CoherenceProtocol)
        raise ConfigError(f"there is no --coherence {name!r}; choose {names}") from None


def check_spine_speed(speed: float | None) -> None:
    if speed is not None and not 0.01 <= speed <= 16384:
        raise ConfigError(f"--spine-speed is {speed:g}; give a number of racks from 0.01 to 16384, such as 4")


def rate(servers_worth: float) -> str:
    """Format a throughput that is given as a multiple of one server's."""
    return f"{servers_worth:,.0f}" if servers_worth >= 100 else f"{servers_worth:.3g}"
