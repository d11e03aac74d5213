"""A program that prints, as JSON, the interface of whichever DistCache its Python has.

Its arguments are dotted names. It describes each that can be imported, and the whole command line. Whatever
may grow is a key of an object, so a compatible release only adds keys.
"""

import enum
import inspect
import json
import pkgutil
import sys
import typing
from importlib import metadata

import typer.main

from distcache.cli import app


def signature(function):
    """Describe the parameters. `required` is a list, so that one more required parameter is a change."""
    parameters = inspect.signature(function).parameters.values()
    described = {}
    for position, parameter in enumerate(parameters):
        kind, default = parameter.kind, parameter.default
        facts = {}
        if kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            facts["position"] = position
        if isinstance(default, str | bytes | int | float | tuple | None):
            facts["default"] = repr(default)
        described[str(kind) if _is_variadic(parameter) else parameter.name] = facts
    required = [p.name for p in parameters if p.default is p.empty and not _is_variadic(p)]
    return {"parameters": described, "required": required, "async": inspect.iscoroutinefunction(function)}


def _is_variadic(parameter):
    return parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)


def describe(thing):
    if inspect.ismodule(thing):
        own = [
            name for name, item in vars(thing).items() if getattr(item, "__module__", "") == thing.__name__
        ]
        names = getattr(thing, "__all__", own)
        return {name: describe(getattr(thing, name)) for name in names if not name.startswith("_")}
    if inspect.isclass(thing):
        protocols = ("__init__", "__enter__", "__exit__", "__aenter__", "__aexit__")
        members = {
            name: signature(member) if inspect.isfunction(member) else {}
            for name, member in inspect.getmembers(thing)
            if name in protocols or not name.startswith("_")
        }
        if issubclass(thing, BaseException):
            members["caught as"] = {base.__name__: {} for base in thing.__mro__}
        return members
    return signature(thing) if inspect.isfunction(thing) else {}


def choices(hint):
    if isinstance(hint, enum.EnumMeta):
        return {member.value: {} for member in hint}
    return {choice: {} for part in typing.get_args(hint) for choice in choices(part)}


def command(given):
    described = {name: command(each) for name, each in getattr(given, "commands", {}).items()}
    arguments = [parameter for parameter in given.params if parameter.param_type_name == "argument"]
    hints = typing.get_type_hints(inspect.unwrap(given.callback)) if given.callback else {}
    for parameter in given.params:
        default = parameter.default.value if isinstance(parameter.default, enum.Enum) else parameter.default
        facts = {
            "takes a value": not getattr(parameter, "is_flag", False),
            "choices": choices(hints.get(parameter.name)),
            **({"variable": parameter.envvar} if parameter.envvar else {}),
            **({} if default is None else {"default": str(default)}),
            **({} if parameter.required else {"optional": True}),
        }
        if parameter in arguments:
            described[f"argument {arguments.index(parameter)}"] = facts
        else:
            described |= dict.fromkeys(parameter.opts + parameter.secondary_opts, facts)
    return described


def importable(names):
    for name in names:
        try:
            yield name, pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            continue


if __name__ == "__main__":
    scripts = metadata.distribution("distcache-tofino").entry_points
    interface = {
        "names": {name: describe(thing) for name, thing in importable(sys.argv[1:])},
        "commands": command(typer.main.get_command(app)),
        "scripts": {script.name: callable(script.load()) for script in scripts},
    }
    json.dump(interface, sys.stdout)
