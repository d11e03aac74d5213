"""The `distcache` command. A command imports what it needs when it runs, so that all start quickly."""

from __future__ import annotations

import os
import sys
from typing import Annotated

import typer

from distcache.cli import (
    backup,
    bench,
    capture,
    check,
    copying,
    credentials,
    demo,
    deploy,
    dissector,
    doctor,
    drill,
    evaluation,
    fault,
    fleet,
    inspection,
    keys,
    lab,
    load,
    model,
    output,
    p4,
    plan,
    proxy,
    rotate,
    sim,
    switch,
    top,
    trace,
    wheels,
)
from distcache.core.errors import DistCacheError
from distcache.core.runtime import heap

app = typer.Typer(
    help="Balance a key-value store by caching its hot keys in switches.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


app.command()(demo.demo)
app.command()(check.check)
app.command()(check.schema)
app.command()(proxy.proxy)
app.command()(top.top)
app.command()(inspection.explain)
app.command()(inspection.drop)
app.command("import", context_settings=copying.QUIET)(copying.import_)
app.command(context_settings=copying.QUIET)(copying.export)
app.command()(backup.backup)
app.command()(backup.restore)
app.command()(load.load)
app.command()(drill.drill)
app.command()(deploy.deploy)
app.command()(deploy.undeploy)
app.command()(deploy.inventory)
app.command()(rotate.rotate)
app.command()(credentials.credentials)
app.command()(wheels.wheels)
app.command()(fleet.status)
app.command()(fleet.logs)
app.command()(fleet.restart)
app.command()(fleet.bundle)
app.command()(doctor.doctor)
app.command()(sim.sim)
app.command()(bench.bench)
app.command()(plan.plan)
app.add_typer(lab.app, name="lab")
app.add_typer(fault.app, name="fault")
app.add_typer(evaluation.app, name="eval")
app.add_typer(switch.app, name="switch")
app.add_typer(p4.app, name="p4")
app.add_typer(model.app, name="model")
app.command("get")(keys.get)
app.command("set")(keys.set_)
app.command("del")(keys.delete)
app.add_typer(trace.app, name="trace")
app.command()(capture.capture)
app.command()(dissector.dissector)


def _show_version(asked: bool) -> None:
    if asked:
        from distcache.core import release

        output.say(f"distcache {release.version()}")
        raise typer.Exit()


@app.callback()
def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show an error's traceback.")] = False,
    version: Annotated[
        bool, typer.Option("--version", help="Show the release and exit.", callback=_show_version)
    ] = False,
) -> None:
    if debug:
        os.environ["DISTCACHE_DEBUG"] = "1"


def main() -> None:
    heap.collect_rarely()
    try:
        app(prog_name="distcache")
    except (DistCacheError, OSError) as error:
        if os.environ.get("DISTCACHE_DEBUG"):
            raise
        output.progress(f"error: {error}")
        sys.exit(1)
