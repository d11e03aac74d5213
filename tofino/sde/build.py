"""Builds a program with the user's compiler, into a folder that bf_switchd can load."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from distcache import p4_16
from distcache.core.errors import ConfigError, DistCacheError
from distcache.tofino.sde import conf, summary
from distcache.tofino.sde.compiler import run_compiler
from distcache.tofino.sde.layout import TARGETS, conf_file, program_folder
from distcache.tofino.sde.sizes import SIZE_ADVICE, Sizes

LEAST_PROGRAM = Path(__file__).with_name("forward.p4")

_ARCHITECTURES = {"tofino": "tna", "tofino2": "t2na"}
_LOG = "compiler.log"
# The compiler's driver splits its arguments at spaces and quotes. So it runs in a scratch folder, on a
# copy of the P4, and sees no path but these two.
_SOURCES = "p4_16"
_RESULT = "result"


class BuildError(DistCacheError):
    """The compiler refused a program. An earlier build of it is untouched."""


def choose(target: str, programs: Sequence[str]) -> list[str]:
    """Validate the names of a target and programs, and return the programs. By default, a fabric's."""
    if target not in TARGETS:
        raise ConfigError(f"unknown target {target!r}: use {' or '.join(TARGETS)}")
    known = (*p4_16.PROGRAMS, p4_16.APPLIANCE)
    for program in programs:
        if program not in known:
            raise ConfigError(f"unknown program {program!r}: the programs are {', '.join(known)}")
    return list(dict.fromkeys(programs or p4_16.PROGRAMS))


def build(compiler: Path, target: str, program: str, sizes: Sizes, output: Path) -> summary.BuildSummary:
    """Compile a program and replace its earlier build. A failed one is left beside it, in PROGRAM.failed."""
    folder = program_folder(output, target, program)
    failed = folder.with_name(f"{program}.failed")
    for each in (folder, failed):
        if (
            each.exists()
            and not (each / summary.ORIGIN).is_file()
            and (each.is_file() or any(each.iterdir()))
        ):
            raise ConfigError(
                f"{each} was not made by `distcache p4 build`; move it, or give another --output"
            )
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{program}-", dir=folder.parent) as name:
        scratch = Path(name).absolute()
        result = scratch / _RESULT
        reason = _compile(compiler, target, program, sizes, scratch) or _missing(result, target)
        if reason:
            _replace(failed, result, scratch)
            advice = "" if (target, sizes) in summary.RECORDED else f"{SIZE_ADVICE}\n"
            raise BuildError(f"{program} does not build for {target}:\n{reason}\n{advice}See {failed / _LOG}")
        conf.write(result / conf_file(output, target, program).name, folder.absolute(), target, program)
        built = summary.read_build(result, target, program)
        assert built
        _replace(folder, result, scratch)
    shutil.rmtree(failed, ignore_errors=True)
    return built


def try_out(compiler: Path, target: str) -> str:
    """Compile the least program and keep nothing. Return the compiler's version, or raise its reason."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        shutil.copy(LEAST_PROGRAM, scratch)
        reason = run_compiler(compiler, [*_options(target), LEAST_PROGRAM.name], scratch, scratch / _LOG)
        if reason := reason or _missing(scratch / _RESULT, target):
            raise BuildError(reason)
        return summary.compiler_version(scratch / _RESULT)


def _options(target: str) -> list[str]:
    # Without -g there is no report of resources.
    options = ["--target", target, "--arch", _ARCHITECTURES[target], "-g", "-o", _RESULT]
    return [*options, "--bf-rt-schema", f"{_RESULT}/bfrt.json"]


def _compile(compiler: Path, target: str, program: str, sizes: Sizes, scratch: Path) -> str | None:
    """Compile into the scratch folder, and return the compiler's reason if it fails."""
    for path in p4_16.DIRECTORY.rglob("*.p4"):
        copy = scratch / _SOURCES / path.relative_to(p4_16.DIRECTORY)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    source = f"{_SOURCES}/{p4_16.source(program).name}"
    defines = [f"-D{name}={value}" for name, value in sizes.defines().items()]
    reason = run_compiler(compiler, [*_options(target), *defines, source], scratch, scratch / _LOG)
    # This comes after the compiler, whose driver empties its output folder first.
    summary.save_origin(scratch / _RESULT, scratch / source, target, sizes)
    (scratch / _LOG).rename(scratch / _RESULT / _LOG)
    return reason


def _missing(result: Path, target: str) -> str | None:
    needed = ("bfrt.json", "pipe/context.json", f"pipe/{target}.bin")
    absent = [name for name in needed if not (result / name).is_file()]
    return f"the compiler reported success but left no {', '.join(absent)}" if absent else None


def _replace(folder: Path, result: Path, scratch: Path) -> None:
    """Move `result` to `folder`. If that fails, the earlier folder is put back."""
    earlier = scratch / "earlier"
    try:
        if folder.exists():
            folder.rename(earlier)
        result.rename(folder)
    finally:
        if earlier.exists() and not folder.exists():
            earlier.rename(folder)
