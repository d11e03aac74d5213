"""The options that choose a load, which `plan`, `load`, `eval`, `bench` and `demo` share."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distcache.core.errors import ConfigError
from distcache.core.protocol.slots import SLOT_BYTES

if TYPE_CHECKING:
    from distcache.clients.workloads.loads import Load
    from distcache.clients.workloads.traces import Source, Summary


Zipf = Annotated[
    float | None, typer.Option(metavar="A", help="Zipf's exponent; 0 is uniform. Default: 0.99.")
]
Trace = Annotated[Path | None, typer.Option(metavar="FILE", help="A trace of requests, plain or compressed.")]
TraceFormat = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="lines, delimited, twitter, cachelib, monitor, oracleGeneral, uint32 or uint64. "
        "Default: told from the content.",
    ),
]
TraceColumns = Annotated[
    str | None,
    typer.Option(
        metavar="key=N,...",
        help="The trace's columns for key, op, size, ttl, key_size and count, each by number or name.",
    ),
]
Ycsb = Annotated[Path | None, typer.Option(metavar="FILE", help="A YCSB workload's property file.")]
Twitter = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A CSV table of Twitter's cache clusters.")
]
Cluster = Annotated[int | None, typer.Option(min=0, metavar="N", help="The row of --twitter.")]
Keys = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="How many keys there are. Default: the file's, or 100 million."),
]
WriteRatio = Annotated[
    float | None, typer.Option(metavar="W", help="The share of writes, 0 to 1. Default: the file's, or 0.")
]
UniformWrites = Annotated[
    bool, typer.Option("--uniform-writes", help="Write all keys alike, so that only the reads are skewed.")
]


def check_uniform_writes(uniform_writes: bool, write_ratio: float) -> None:
    if uniform_writes and not write_ratio:
        raise ConfigError("--uniform-writes needs a load with writes; add --write-ratio, such as 0.05")


def trace_source(path: Path | None, format_name: str | None, columns: str | None) -> Source | None:
    """Return the trace that --trace, --trace-format and --trace-columns describe, if one is given."""
    from distcache.clients.workloads.traces import Format, Source

    if path is None:
        if format_name is not None or columns is not None:
            raise ConfigError("--trace-format and --trace-columns describe a trace; give --trace FILE too")
        return None
    if format_name is None:
        return Source(path, None, columns)
    for known in Format:
        if known.value.lower() == format_name.lower():
            return Source(path, known, columns)
    names = ", ".join(known.value for known in Format)
    raise ConfigError(f"there is no --trace-format {format_name!r}; choose one of {names}")


def trace_json(summary: Summary | None) -> dict[str, Any]:
    """Return what a trace adds to a command's JSON."""
    return {"trace": summary.as_json()} if summary else {}


@dataclasses.dataclass(frozen=True)
class LoadOptions:
    """The options that choose a load. Those that contradict each other are refused."""

    zipf: float | None
    trace: Source | None
    ycsb: Path | None
    twitter: Path | None
    cluster: int | None
    keys: int | None
    write_ratio: float | None

    def __post_init__(self) -> None:
        sources = {"--zipf": self.zipf, "--trace": self.trace, "--ycsb": self.ycsb, "--twitter": self.twitter}
        if len(given := [name for name, value in sources.items() if value is not None]) > 1:
            raise ConfigError(f"{' and '.join(given)} each choose the load; give one of them")
        if (self.twitter is None) != (self.cluster is None):
            raise ConfigError("--twitter FILE and --cluster N go together; give both")
        if (ratio := self.write_ratio) is not None and not 0 <= ratio <= 1:
            raise ConfigError(f"--write-ratio is {ratio:g}; give a share from 0 to 1, such as 0.05")
        if self.trace is not None and self.keys is not None:
            raise ConfigError("a trace has its own keys; leave out --keys")

    def load(self, width: int = SLOT_BYTES) -> Load:
        """Return the load, for switches whose slots have `width` bytes."""
        from distcache.clients.workloads import loads, loads_files

        keys = self.keys or loads.PAPER_KEYS
        if self.trace is not None:
            load = loads_files.trace(self.trace)
        elif self.ycsb is not None:
            load = loads_files.ycsb(self.ycsb, self.keys, width)
        elif self.twitter is not None and self.cluster is not None:
            load = loads_files.twitter(self.twitter, self.cluster, keys, width)
        else:
            load = loads.zipf(loads.PAPER_EXPONENT if self.zipf is None else self.zipf, keys)
        return load if self.write_ratio is None else dataclasses.replace(load, write_ratio=self.write_ratio)
