"""Compiles a P4 file into a program that a software switch can load, or finds it in the build cache."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from distcache.core.errors import SetupError
from distcache.tofino.soft import build
from distcache.tofino.soft.chips import Chip, chip_named
from distcache.tofino.soft.compiler.preprocess import Source, preprocess
from distcache.tofino.soft.layout import Layout, Site


class Instrumented(NamedTuple):
    """A second build of a program, which runs on the same state and notes each step for a trace."""

    library: Path
    sites: list[Site]


@dataclass(frozen=True)
class Program:
    """A P4 program compiled for one chip. Any number of software switches can run it."""

    name: str
    """The stem of the P4 file."""
    chip: Chip
    schema: dict[str, Any]
    """The program's bfrt.json."""
    layout: Layout
    library: Path
    """The shared library. The C that it was built from lies beside it."""
    source: Source | None = field(default=None, repr=False, compare=False)

    @functools.cached_property
    def schema_json(self) -> bytes:
        return json.dumps(self.schema).encode()

    @functools.cached_property
    def instrumented(self) -> Instrumented:
        """The build for traces. The first use compiles it, or finds it in the cache."""
        if self.source is None:
            raise SetupError(f"program {self.name} cannot be traced without its source")
        # The new library would share its structures with a runtime of other code.
        if build.code_has_changed():
            raise SetupError("the software switch was upgraded after it started; restart it to trace")
        folder = _build(self.source, self.chip, instrumented=True)
        sites = [Site(**site) for site in json.loads((folder / "sites.json").read_text())]
        return Instrumented(folder / "program.so", sites)


def compile_program(
    path: str | Path, defines: Mapping[str, object] | None = None, chip: str = "tofino"
) -> Program:
    """Compile a TNA program for "tofino" or "tofino2", or find it in the cache.

    Raises CompileError for the P4, and SetupError where the C cannot be built.
    """
    target = chip_named(chip)
    path = Path(path)
    source = preprocess(path, {**(defines or {}), "__TARGET_TOFINO__": target.generation})
    folder = _build(source, target, instrumented=False)
    return Program(
        name=path.stem,
        chip=target,
        schema=json.loads((folder / "bfrt.json").read_text()),
        layout=Layout.from_json(json.loads((folder / "layout.json").read_text())),
        library=folder / "program.so",
        source=source,
    )


def _build(source: Source, chip: Chip, instrumented: bool) -> Path:
    def fill(folder: Path) -> None:
        # Imported here so that a cache hit does not pay for lark.
        from distcache.tofino.soft.compiler.pipeline import translate

        result = translate(source, chip, instrumented)
        (folder / "program.c").write_text(result.c)
        (folder / "bfrt.json").write_text(json.dumps(result.schema, indent=1))
        (folder / "layout.json").write_text(json.dumps(asdict(result.layout)))
        (folder / "sites.json").write_text(json.dumps([asdict(site) for site in result.sites]))
        build.link_library([folder / "program.c"], folder / "program.so")

    name = source.path.stem + "-instrumented" * instrumented
    return build.cached(name, f"{chip.name}\n{source.text}", fill)
