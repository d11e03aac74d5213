"""The keys and values that a scenario file may have. Every scalar arrives as text.

Each class is one section of the file. Its docstring and descriptions go into the published JSON Schema.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, WithJsonSchema

from distcache.clients.workloads.traces import Format
from distcache.core.documents.fields import Integer, LocalPath, Lower, Name, Section, matching, only_version
from distcache.core.documents.schema import json_schema
from distcache.core.protocol import wire
from distcache.drills.faults.model import Kind
from distcache.drills.scenarios import units

FORMAT_VERSION = 1
# A report holds every sample, so no drill lasts longer.
LONGEST = "12h"
# The software switch delays a frame for no longer, and a store's stall has to end before its fault can.
LONGEST_DELAY = "10s"
SHORTEST_PERIOD = "100ms"
_ON_ONE_LINE = BeforeValidator(lambda value: " ".join(value.split()) if isinstance(value, str) else value)
_AS_TEXT = WithJsonSchema({"type": "string"})


def _time(least: str, most: str) -> BeforeValidator:
    return BeforeValidator(partial(units.seconds, least=least, most=most))


Duration = Annotated[float, _time("0", LONGEST), _AS_TEXT]
Limit = Annotated[float, _time("1us", LONGEST), _AS_TEXT]
Share = Annotated[float, BeforeValidator(units.share), _AS_TEXT]
Words = Annotated[
    str, _ON_ONE_LINE, matching(r"[^\x00-\x1f\x7f]{1,200}", "write one line of up to 200 characters")
]
_AS_LIST = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
OneOrMore = Annotated[list[Words], _AS_LIST, Field(min_length=1, max_length=64)]
Check = Literal[
    "detected",
    "remapped",
    "moved",
    "throughput",
    "reads",
    "writes",
    "served",
    "writes-fail",
    "writes-blocked",
    "no-failures",
    "cached",
    "dropped",
    "stays-dropped",
    "refilled",
    "balanced",
    "spine-answers",
    "bypassed",
    "warned",
    "not-given-up",
    "new-key-cached",
    "new-leader",
    "followed",
    "promoted",
]
Condition = Literal[
    "consistency", "availability", "one-controller", "several-controllers", "cables", "tunnels"
]
# A type checker cannot follow a Literal that is built from an enumeration.
if TYPE_CHECKING:
    KindName = str
    TraceFormat = str
else:
    KindName = Literal[tuple(kind.value for kind in Kind)]
    TraceFormat = Literal[tuple(known.value for known in Format)]


class StepSpec(Section):
    """Something that has to come about. The name of a check alone will do too."""

    check: Check = Field(description="What to wait for, or what must hold.")
    name: Words | None = Field(default=None, description="What the report calls it.")
    keys: Literal["all", "victim", "others"] | None = Field(
        default=None,
        description="The hot keys to look at: all, those that depend on the victim, or the rest.",
    )
    of: OneOrMore | None = Field(default=None, description="The switches to look at. Default: the victims.")
    saying: Words | None = Field(default=None, description="Text that the errors of `writes-fail` must have.")
    since: Literal[Check, "fault"] | None = Field(
        default=None, description="An earlier check of this list, or `fault`, from which to time it."
    )
    within: Limit | None = Field(default=None, description="The drill fails if it takes longer.")
    recovery: bool = Field(default=False, description="Whether its time is this fault's recovery time.")
    when: Annotated[list[Condition], _AS_LIST] | None = Field(
        default=None, description="It applies only to such a cluster, or to one that is all of a list."
    )


Steps = list[
    Annotated[StepSpec, BeforeValidator(lambda value: {"check": value} if isinstance(value, str) else value)]
]


class FaultSpec(Section):
    """A fault and its victims."""

    kind: Annotated[KindName, Lower] = Field(description="What happens.")
    victim: OneOrMore = Field(description="NAME, ROLE/NAME or FROM/TO, or a list of those.")
    loss: Share | None = Field(default=None, description="The frames that `loss` drops. Default: 100%.")
    delay: Annotated[float, _time("1us", LONGEST_DELAY), _AS_TEXT] | None = Field(
        default=None, description="The delay of `delay` (default: 20ms), or each stall of `slow` (200ms)."
    )
    period: Annotated[float, _time(SHORTEST_PERIOD, LONGEST), _AS_TEXT] | None = Field(
        default=None, description="A `flap` is down for the first half of each period. Default: 2s."
    )


class ScheduledSpec(FaultSpec):
    """A fault, when it happens, and what has to follow."""

    name: Words | None = Field(default=None, description="What the report calls it, such as `the outage`.")
    along_with: list[FaultSpec] = Field(
        default=[], max_length=16, description="Further faults, which begin just before it and end with it."
    )
    start: Duration | None = Field(
        default=None, description="Since the scenario's start. Default: once the fault before it is over."
    )
    duration: Duration | None = Field(
        default=None, description="It lasts this long, and then until the steps of `during` are complete."
    )
    repeat: Integer = Field(default=1, ge=1, le=10_000, description="How often it happens.")
    every: Duration | None = Field(
        default=None, description="From one start to the next. Default: as soon as the last is over."
    )
    during: Steps = Field(default=[], max_length=64, description="Steps that are timed from the fault.")
    after: Steps = Field(default=[], max_length=64, description="Steps that are timed from its healing.")


class SoakSpec(Section):
    """Random faults, one or two at a time, while every process's memory is watched."""

    duration: Annotated[float, _time("1ms", LONGEST), _AS_TEXT] = Field(description="How long to go on.")
    seed: Integer | None = Field(default=None, description="Decides the faults. Default: random.")


class WorkloadSpec(Section):
    """Requests of your own, beside the drill's. Latency and objectives are then of these alone."""

    rate: Integer = Field(default=1000, ge=1, le=20_000, description="Requests a second.")
    zipf: Annotated[float, Field(ge=0, le=10)] | None = Field(
        default=None, description="Zipf's exponent; 0 is uniform. Default: 0.99."
    )
    trace: LocalPath | None = Field(default=None, description="A trace, relative to this file.")
    trace_format: TraceFormat | None = Field(default=None, description="Default: told from the content.")
    trace_columns: Words | None = Field(default=None, description="As --trace-columns takes them.")
    ycsb: LocalPath | None = Field(default=None, description="A YCSB property file, relative to this file.")
    keys: Annotated[Integer, Field(ge=1, le=1_000_000)] | None = Field(
        default=None, description="How many keys there are. Default: the file's, or 1000."
    )
    writes: Share | None = Field(default=None, description="The writes. Default: the file's, or 5%.")
    value_bytes: Annotated[Integer, Field(ge=1, le=wire.MAX_VALUE)] | None = Field(
        default=None, description="Default: the file's, or 32."
    )


class ObjectivesSpec(Section):
    """Bounds that fail the run."""

    detection: Limit | None = Field(default=None, description="The longest time to detect a fault.")
    recovery: Limit | None = Field(default=None, description="The longest time to recover from one.")
    error_rate: Share | None = Field(default=None, description="The largest share of requests that fail.")
    failed_requests: Annotated[Integer, Field(ge=0)] | None = Field(
        default=None, description="The most requests that fail."
    )
    p99: Limit | None = Field(default=None, description="The highest 99th percentile of the latency.")
    throughput: Annotated[Integer, Field(ge=1)] | None = Field(
        default=None, description="The fewest answered requests a second, on average."
    )


class NeedsSpec(Section):
    """The least that a cluster must have. A smaller one is refused before any fault."""

    spines: Integer = Field(default=1, ge=1, description="Spines in service.")
    racks: Integer = Field(default=1, ge=1, description="Leaves with servers.")
    remote_racks: Integer = Field(default=0, ge=0, description="Racks other than the drill's own leaf.")


class LabSpec(Section):
    """The lab that the drill starts if none is running."""

    controllers: Integer = Field(default=1, ge=1, le=9, description="More than one need etcd.")
    sentinels: bool = Field(
        default=False, description="Always start a lab, in which Sentinels watch the store of `$server`."
    )


class ScenarioSpec(Section):
    """A drill: faults, a workload, and objectives."""

    version: Annotated[int, only_version(FORMAT_VERSION)] = Field(description="The format's version: 1.")
    name: Name | None = Field(default=None, description="Names the reports. Default: this file's name.")
    description: Words | None = Field(default=None, description="What happens, in a line.")
    needs: NeedsSpec = NeedsSpec()
    lab: LabSpec = LabSpec()
    workload: WorkloadSpec | None = None
    faults: list[ScheduledSpec] = Field(
        default=[], max_length=1000, description="The faults. They may overlap."
    )
    soak: SoakSpec | None = None
    objectives: ObjectivesSpec = ObjectivesSpec()


def schema() -> dict[str, Any]:
    overrides: dict[str, dict[str, Any]] = {name: {"type": ["array", "string"]} for name in ("victim", "of")}
    overrides["when"] = {
        "type": ["array", "string"],
        "anyOf": [{"type": "array"}, {"enum": list(get_args(Condition))}],
    }
    overrides["StepSpec"] = {"type": ["object", "string"]}
    return json_schema(ScenarioSpec, "DistCache scenario", overrides)
