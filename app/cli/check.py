"""`distcache check` and `distcache schema`."""

from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError


class Format(str, Enum):
    """The formats that have a schema."""

    TOPOLOGY = "topology"
    SCENARIO = "scenario"


def check(
    file: Annotated[Path, typer.Argument(help="A topology, or a drill's scenario.")],
    against: Annotated[
        Path | None, typer.Option(metavar="TOPOLOGY", help="Look a scenario's victims up in this topology.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a topology or a scenario, as a real run would read it."""
    from distcache.drills.scenarios.detection import is_scenario

    try:
        if against is not None or is_scenario(file):
            _check_scenario(file, against, as_json)
        else:
            _check_topology(file, as_json)
    except ConfigError as error:
        if as_json:
            output.print_json({"valid": False, "mistakes": str(error).splitlines()})
        raise


def _check_scenario(file: Path, against: Path | None, as_json: bool) -> None:
    from distcache.drills.scenarios import fit, reader, workloads

    scenario = reader.load(file)
    workloads.script_of(scenario)
    if against is not None:
        fit.check_offline(scenario, against)
    counts = {
        "faults": len(scenario.spec.faults),
        "objectives": len(scenario.spec.objectives.model_fields_set),
    }
    if as_json:
        output.print_json(
            {"valid": True, "mistakes": [], "warnings": [], "scenario": scenario.name, **counts}
        )
    else:
        _say_valid(file, counts)


def _check_topology(file: Path, as_json: bool) -> None:
    from distcache.core import topology, urls
    from distcache.core.topology import warnings

    layout = topology.load(file)
    counts = {kind: len(getattr(layout, kind)) for kind in ("spines", "leaves", "servers", "clients")}
    if as_json:
        shown = layout.with_store_urls(lambda server: urls.redacted(str(server.store))).document()
        output.print_json(
            {"valid": True, "mistakes": [], "warnings": warnings(layout), **counts, "topology": shown}
        )
    else:
        for warning in warnings(layout):
            output.progress(f"warning: {warning}")
        _say_valid(file, counts)


def _say_valid(file: Path, counts: dict[str, int]) -> None:
    output.say(f"{file} is valid. " + ", ".join(f"{kind}: {count}" for kind, count in counts.items()))


def schema(of: Annotated[Format, typer.Argument(help="The format.")] = Format.TOPOLOGY) -> None:
    """Print the JSON Schema of topology files or of scenarios, for editors."""
    if of == Format.SCENARIO:
        from distcache.drills.scenarios.spec import schema
    else:
        from distcache.core.topology.schema import schema

    output.print_json(schema())
