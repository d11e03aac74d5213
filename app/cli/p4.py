"""`distcache p4`: build the programs for a chip, and show what they take of it."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distcache.cli import output
from distcache.cli.sde_options import Target
from distcache.core.errors import ConfigError
from distcache.tofino.sde.layout import DEFAULT_OUTPUT, TARGETS, conf_file

if TYPE_CHECKING:
    from distcache.tofino.sde.summary import BuildSummary

app = typer.Typer(help="Build the P4 programs with a Tofino compiler.", no_args_is_help=True)

_Programs = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[PROGRAM]...",
        help="spine, storage_leaf, client_leaf, leaf or appliance. Default: the first four.",
    ),
]
_Output = Annotated[Path, typer.Option("--output", metavar="DIR", help="Where builds are kept.")]

_COLUMNS = {
    "stages": "stages",
    "match_entries": "match entries",
    "hash_bits": "hash bits",
    "srams": "SRAMs",
    "action_slots": "action slots",
}


@app.command()
def build(
    programs: _Programs = None,
    target: Target = TARGETS[0],
    compiler: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="bf-p4c or p4c. By default from $SDE_INSTALL/bin, then PATH."),
    ] = None,
    cache_slots: Annotated[int | None, typer.Option(metavar="N", help="Keys that a switch can hold.")] = None,
    value_bytes: Annotated[
        int | None,
        typer.Option(metavar="N", help="The longest cached value: a multiple of 16, up to 256 on Tofino 2."),
    ] = None,
    layers: Annotated[
        int, typer.Option(metavar="N", help="Layers of caches, 2 or 3. It changes client_leaf and leaf.")
    ] = 2,
    folder: _Output = DEFAULT_OUTPUT,
    record: Annotated[
        bool, typer.Option("--record", help="Also refresh the summaries in p4_16/compiled.")
    ] = False,
    as_json: output.JsonFlag = False,
) -> None:
    """Compile programs into what bf_switchd loads."""
    from distcache.tofino.sde import build as builder
    from distcache.tofino.sde import summary
    from distcache.tofino.sde.compiler import find_compiler
    from distcache.tofino.sde.sizes import WIDE, Sizes

    names = builder.choose(target, programs or [])
    sizes = Sizes(cache_slots, value_bytes, layers)
    sizes.check_fit(target)
    if record and (target, sizes) not in summary.RECORDED:
        raise ConfigError(
            f"--record is for the default sizes and any --layers, or for `--target tofino2 {WIDE.options()}`"
        )
    path = find_compiler(compiler)
    rows = []
    for name in names:
        output.progress(f"Compiling {name} for {target} with {path}")
        built = builder.build(path, target, name, sizes.of(name), folder)
        if record:
            summary.write_record(built)
        rows.append({**_describe(built), "conf": str(conf_file(folder, target, name))})
    if as_json:
        output.print_json({"target": target, "programs": rows})
    else:
        columns = ("program", "stages", "conf file")
        output.print_table(columns, ((row["name"], row["stages"], row["conf"]) for row in rows))


@app.command()
def resources(
    programs: _Programs = None,
    target: Target = TARGETS[0],
    layers: Annotated[
        int | None, typer.Option(metavar="N", help="Layers of caches, 2 or 3. Default: a build's, or 2.")
    ] = None,
    folder: _Output = DEFAULT_OUTPUT,
    as_json: output.JsonFlag = False,
) -> None:
    """Show what each program takes of the chip, beside the paper's Table 1."""
    from distcache.tofino.sde import summary
    from distcache.tofino.sde.build import choose
    from distcache.tofino.sde.usage import PAPER

    rows = []
    for name in choose(target, programs or []):
        found, is_build = summary.latest(folder, target, name, layers)
        origin = {"source": "build" if is_build else "record", "current": found.is_current()}
        rows.append({**_describe(found), **origin, "paper": PAPER.get(name)})
    if as_json:
        output.print_json({"target": target, "programs": rows})
        return
    output.print_table(
        ("program", *_COLUMNS.values()),
        ((row["name"], *(_beside_paper(row, figure) for figure in _COLUMNS)) for row in rows),
    )
    output.say("\nIn brackets: the paper's Table 1, for Tofino 1.")
    notes: dict[str, list[str]] = {}
    for row in rows:
        notes.setdefault(_provenance(row, folder / target), []).append(row["name"])
    for note, names in notes.items():
        output.say(f"{', '.join(names)}: {note}")


def _describe(summary: BuildSummary) -> dict[str, Any]:
    return {
        "name": summary.program,
        **asdict(summary.usage),
        "compiler": summary.compiler,
        "settings": {name: size for name, size in summary.sizes.document().items() if size is not None},
    }


def _beside_paper(row: dict[str, Any], figure: str) -> str:
    paper = (row["paper"] or {}).get(figure)
    return str(row[figure]) if paper is None else f"{row[figure]} ({paper})"


def _provenance(row: dict[str, Any], folder: Path) -> str:
    if row["source"] == "build":
        settings = "".join(f", --{name.replace('_', '-')} {size}" for name, size in row["settings"].items())
        note = f"from the build in {folder} (compiler {row['compiler']}{settings})."
    else:
        note = f"no build in {folder}, so from the recorded summary (compiler {row['compiler']})."
    return note if row["current"] else f"{note} The P4 has changed since."
