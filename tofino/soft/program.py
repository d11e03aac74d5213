"""Compiles a P4 file into a program that a software switch can load, or finds it in the build cache."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from distcache.tofino.soft import build
from distcache.tofino.soft.chips import Chip, chip_named
from distcache.tofino.soft.compiler.preprocess import preprocess
from distcache.tofino.soft.layout import Layout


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

    @functools.cached_property
    def schema_json(self) -> bytes:
        return json.dumps(self.schema).encode()


def compile_program(
    path: str | Path, defines: Mapping[str, object] | None = None, chip: str = "tofino"
) -> Program:
    """Compile a TNA program for "tofino" or "tofino2", or find it in the cache.

    Raises CompileError for the P4, and SetupError where the C cannot be built.
    """
    target = chip_named(chip)
    path = Path(path)
    source = preprocess(path, {**(defines or {}), "__TARGET_TOFINO__": target.generation})

    def fill(folder: Path) -> None:
        # Imported here so that a cache hit does not pay for lark.
        from distcache.tofino.soft.compiler.pipeline import translate

        result = translate(source, target)
        (folder / "program.c").write_text(result.c)
        (folder / "bfrt.json").write_text(json.dumps(result.schema, indent=1))
        (folder / "layout.json").write_text(json.dumps(asdict(result.layout)))
        build.link_library([folder / "program.c"], folder / "program.so")

    folder = build.cached(path.stem, f"{chip}\n{source.text}", fill)
    return Program(
        name=path.stem,
        chip=target,
        schema=json.loads((folder / "bfrt.json").read_text()),
        layout=Layout.from_json(json.loads((folder / "layout.json").read_text())),
        library=folder / "program.so",
    )
