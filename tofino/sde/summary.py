"""Summarizes a compiled program, from a build or from the record in p4_16/compiled."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from distcache import p4_16
from distcache.core import files
from distcache.core.errors import ConfigError
from distcache.tofino.sde.layout import program_folder
from distcache.tofino.sde.outline import outline
from distcache.tofino.sde.sizes import THREE_LAYERS, WIDE, Sizes
from distcache.tofino.sde.usage import ResourceUsage, count_usage
from distcache.tofino.soft.chips import chip_named
from distcache.tofino.soft.compiler.preprocess import SYSTEM_INCLUDES, preprocess

RECORDS = p4_16.DIRECTORY / "compiled"
# The builds that have records, and the folder of each.
RECORDED = {
    ("tofino", Sizes()): "tofino",
    ("tofino2", Sizes()): "tofino2",
    ("tofino2", WIDE): "tofino2-wide",
    ("tofino", THREE_LAYERS): "tofino-three-layers",
    ("tofino2", THREE_LAYERS): "tofino2-three-layers",
}
# In a build's folder: what it was built from.
ORIGIN = "distcache.json"
_FORMAT = 1
_TOKEN = re.compile(r'"[^"]*"|\w+|\S')


@dataclass(frozen=True)
class BuildSummary:
    """A compiled program's resources and tables. The names of the fields are the keys of its record."""

    program: str
    target: str
    compiler: str
    """Its version."""
    sizes: Sizes
    p4_hash: str
    usage: ResourceUsage
    schema: dict[str, str]

    def is_current(self) -> bool:
        """Return whether the P4 is still what was compiled."""
        return self.p4_hash == p4_hash(p4_16.source(self.program), self.target, self.sizes)


def p4_hash(source: Path, target: str, sizes: Sizes) -> str:
    """Hash the tokens that the compiler sees, so that comments and spacing do not count."""
    program = preprocess(source, {**sizes.defines(), "__TARGET_TOFINO__": chip_named(target).generation})
    lines = zip(program.text.split("\n"), program.origins, strict=True)
    ours = " ".join(line for line, origin in lines if Path(origin.file).parent != SYSTEM_INCLUDES)
    return hashlib.sha256(" ".join(_TOKEN.findall(ours)).encode()).hexdigest()


def save_origin(folder: Path, source: Path, target: str, sizes: Sizes) -> None:
    """Note in a build's folder which source and sizes it was built from."""
    origin = {"sizes": sizes.document(), "p4_hash": p4_hash(source, target, sizes)}
    files.save_state(folder / ORIGIN, _FORMAT, origin)


def compiler_version(folder: Path) -> str:
    """Return the version of the compiler that has filled this folder."""
    try:
        return str(
            json.loads(files.read_bytes(folder / "manifest.json"))["compiler_version"].removesuffix(" ()")
        )
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise _unknown_form(folder, error) from None


def _unknown_form(folder: Path, error: Exception) -> ConfigError:
    return ConfigError(f"{folder}: the compiler's output is damaged or of an unknown form: {error!r}")


def read_build(folder: Path, target: str, program: str) -> BuildSummary | None:
    origin = files.load_state(folder / ORIGIN, _FORMAT)
    if origin is None:
        return None

    def read(name: str) -> Any:
        return json.loads(files.read_bytes(folder / name))

    try:
        return BuildSummary(
            program,
            target,
            compiler_version(folder),
            Sizes(**origin["sizes"]),
            origin["p4_hash"],
            count_usage(read("pipe/logs/resources.json")),
            outline(read("bfrt.json")),
        )
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise _unknown_form(folder, error) from None


def record_command(target: str, program: str, sizes: Sizes) -> str:
    """Return the command that renews a build's record."""
    words = ("distcache p4 build", program, "--target", target, sizes.options(), "--record")
    return " ".join(filter(None, words))


def read_record(target: str, program: str, sizes: Sizes | None = None) -> BuildSummary:
    """Return the record of a build in `RECORDED`, by default of the one with the default sizes."""
    sizes = sizes or Sizes()
    path = _record_path(target, program, sizes)
    record = files.load_state(path, _FORMAT)
    if record is None:
        raise ConfigError(f"{path}: is missing; run `{record_command(target, program, sizes)}`")
    try:
        return BuildSummary(
            **{**record, "sizes": Sizes(**record["sizes"]), "usage": ResourceUsage(**record["usage"])}
        )
    except (KeyError, TypeError):
        raise files.damaged(path) from None


def write_record(summary: BuildSummary) -> None:
    path = _record_path(summary.target, summary.program, summary.sizes)
    path.parent.mkdir(parents=True, exist_ok=True)
    record = {"version": _FORMAT, **asdict(summary), "sizes": summary.sizes.document()}
    path.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def latest(output: Path, target: str, program: str, layers: int | None = None) -> tuple[BuildSummary, bool]:
    """Return the summary of the build under `output`, or else the record, and whether it is a build's.

    Given `layers`, a build for another number does not count.
    """
    built = read_build(program_folder(output, target, program), target, program)
    sizes = Sizes(layers=layers or 2).of(program)
    if built and (layers is None or built.sizes.layers == sizes.layers):
        return built, True
    return read_record(target, program, sizes), False


def _record_path(target: str, program: str, sizes: Sizes) -> Path:
    return RECORDS / RECORDED[target, sizes] / f"{program}.json"
