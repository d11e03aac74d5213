"""Lists the commands, and builds the application from those that a command line needs."""

from __future__ import annotations

import os
import pkgutil
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from distcache.cli import output

# Each command's function, or each group's application, as MODULE:NAME in this package.
_COMMANDS = {
    "demo": "demo:demo",
    "check": "check:check",
    "schema": "check:schema",
    "proxy": "proxy:proxy",
    "top": "top:top",
    "explain": "inspection:explain",
    "drop": "inspection:drop",
    "import": "copying:import_",
    "export": "copying:export",
    "backup": "backup:backup",
    "restore": "backup:restore",
    "load": "load:load",
    "drill": "drill:drill",
    "deploy": "deploy:deploy",
    "undeploy": "deploy:undeploy",
    "inventory": "deploy:inventory",
    "rotate": "rotate:rotate",
    "credentials": "credentials:credentials",
    "wheels": "wheels:wheels",
    "status": "fleet:status",
    "logs": "fleet:logs",
    "restart": "fleet:restart",
    "bundle": "fleet:bundle",
    "doctor": "doctor:doctor",
    "sim": "sim:sim",
    "bench": "bench:bench",
    "plan": "plan:plan",
    "lab": "lab:app",
    "fault": "fault:app",
    "eval": "evaluation:app",
    "switch": "switch:app",
    "p4": "p4:app",
    "model": "model:app",
    "get": "keys:get",
    "set": "keys:set_",
    "del": "keys:delete",
    "trace": "trace:app",
    "capture": "capture:capture",
    "dissector": "dissector:dissector",
}
_SETTINGS = dict.fromkeys(("import", "export"), "copying:QUIET")


def application(arguments: Sequence[str] = ()) -> typer.Typer:
    """Return the application with only the command that the arguments start with, or else with all."""
    app = typer.Typer(
        help="Balance a key-value store by caching its hot keys in switches.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for name in arguments[:1] if arguments and arguments[0] in _COMMANDS else _COMMANDS:
        command = _find(_COMMANDS[name])
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name, context_settings=_find(_SETTINGS[name]) if name in _SETTINGS else None)(command)
    return app


def _find(place: str) -> Any:
    return pkgutil.resolve_name(f"{__package__}.{place}")


def _show_version(asked: bool) -> None:
    if asked:
        from distcache.core import release

        output.say(f"distcache {release.version()}")
        raise typer.Exit()


def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show an error's traceback.")] = False,
    version: Annotated[
        bool, typer.Option("--version", help="Show the release and exit.", callback=_show_version)
    ] = False,
) -> None:
    if debug:
        os.environ["DISTCACHE_DEBUG"] = "1"
