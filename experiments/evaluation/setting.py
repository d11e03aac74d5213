"""The input and the results of one measurement. Their fields are the keys of the result files."""

from __future__ import annotations

from dataclasses import dataclass

from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE
from distcache.core.protocol.mechanisms import DEFAULT_MECHANISM

# Throughput is the highest offered rate that loses no more than this share of the reads, and of the writes.
TOLERATED_LOSS = 0.001


@dataclass(frozen=True)
class Setting:
    """The cluster to emulate, and how to run it. The defaults are the paper's.

    Each leaf is as fast as its rack.
    """

    mechanism: str = DEFAULT_MECHANISM.value
    racks: int = 32
    rack_servers: int = 32
    cache_size: int = 100
    """Keys in each switch."""
    write_ratio: float = 0.0
    seed: int = 1
    virtual_time: bool = False
    learn: bool = False
    server_rate: int | None = None
    """Requests a second that one server takes. With None, it depends on the kind of clock."""
    coherence: str = DEFAULT_COHERENCE.value
    uniform_writes: bool = False
    """Whether writes go to all keys alike. Otherwise they are as skewed as the reads."""
    spines: int | None = None
    """In each upper layer. With None, there are as many as racks."""
    spine_speed: float | None = None
    """How many racks one spine is as fast as. With None, a layer's spines are as fast as all racks."""
    layers: int = 2

    @property
    def spines_a_layer(self) -> int:
        return self.racks if self.spines is None else self.spines

    @property
    def spine_count(self) -> int:
        """The spines of all upper layers together. Those of the third layer are the last."""
        return self.spines_a_layer * (self.layers - 1)

    @property
    def spine_capacity(self) -> float:
        """How many racks one spine is as fast as."""
        return self.racks / self.spines_a_layer if self.spine_speed is None else self.spine_speed


@dataclass(frozen=True)
class Trial:
    """One run at one offered rate, in servers' worth."""

    offered: float
    requests: int
    loss: float
    """The share of all requests that were lost."""
    read_loss: float | None = None
    """The share of the reads that were lost. None if there were none, or they were not counted apart."""
    write_loss: float | None = None
    """The same for the writes."""

    @property
    def passed(self) -> bool:
        return max(self.loss, self.read_loss or 0, self.write_loss or 0) <= TOLERATED_LOSS


@dataclass(frozen=True)
class Latency:
    """The latency of one kind of request, in two units. Each has "p50", "p99" and "p99.9"."""

    ms: dict[str, float]
    service_times: dict[str, float]


@dataclass(frozen=True)
class Point:
    """The result of a search for the highest throughput. Rates are in servers' worth.

    The hit ratio and the latencies under load are those of the fastest trial that passed.
    """

    throughput: float
    bound: float
    """The fluid model's throughput. With writes it is an estimate, which a measurement may pass."""
    bottleneck: str
    """What limits the bound."""
    hit_ratio: float
    latency_ms: dict[str, float]
    """Of reads and writes together, under "p50", "p99" and "p99.9"."""
    extra_copies: int
    server_rate: int
    trials: list[Trial]
    read_latency: Latency | None = None
    write_latency: Latency | None = None
    idle_write_latency: Latency | None = None
    """Of lone writes to the hottest cached key, with no other load. None if no key is cached."""
    write_through_limit: float | None = None
    """What the placement could carry if coherence were free, and nothing lost. None without writes."""


@dataclass(frozen=True)
class Timeline:
    """The result of the failure experiment. Rates are in servers' worth."""

    offered: float
    seconds: list[float]
    answered: list[float]
    events: list[tuple[float, str]]
    """When, and which of "fail", "remap" and "restore"."""
