"""Chooses the wheels for a machine's Python, from a folder that pip fills as needed.

pip alone is not enough, because it evaluates `python_version` markers by the Python that runs it.
"""

from __future__ import annotations

import email
import subprocess
import sys
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from packaging import tags
from packaging.requirements import Requirement
from packaging.utils import InvalidWheelFilename, canonicalize_name, parse_wheel_filename
from packaging.version import Version

from distcache.core import files
from distcache.core.errors import SetupError

_LEGACY = {17: "manylinux2014", 12: "manylinux2010", 5: "manylinux1"}


@dataclass(frozen=True)
class TargetPython:
    """A machine's Python version, processor and C library, which decide the wheels that it can use."""

    version: str
    architecture: str
    # Empty on a machine with musl.
    glibc: str

    def __str__(self) -> str:
        library = f"glibc {self.glibc}" if self.glibc else "musl"
        return f"Python {self.version} on {self.architecture} with {library}"

    @cached_property
    def platforms(self) -> list[str]:
        minors = range(int(self.glibc.split(".")[1]), 4, -1) if self.glibc else ()
        kinds = [kind for minor in minors for kind in (f"manylinux_2_{minor}", _LEGACY.get(minor)) if kind]
        return [f"{kind}_{self.architecture}" for kind in kinds or ("musllinux_1_2", "musllinux_1_1")]

    @cached_property
    def tags(self) -> frozenset[tags.Tag]:
        python = Version(self.version).release[:2]
        name = "cp{}{}".format(*python)
        return frozenset(
            (
                *tags.cpython_tags(python, [name], self.platforms),
                *tags.compatible_tags(python, name, self.platforms),
            )
        )

    def needs(self, requirements: Iterable[str], extras: Iterable[str] = ()) -> Iterator[Requirement]:
        """Yield the requirements that apply to this Python, without their markers."""
        facts = {
            "python_version": self.version.rpartition(".")[0],
            "python_full_version": self.version,
            "platform_machine": self.architecture,
            "sys_platform": "linux",
            "platform_system": "Linux",
            "os_name": "posix",
        }
        for wanted in map(Requirement, requirements):
            if not wanted.marker or any(wanted.marker.evaluate({**facts, "extra": e}) for e in ("", *extras)):
                wanted.marker = None
                yield wanted


def cache() -> Path:
    return files.cache_folder() / "wheels"


def gather(wanted: list[Requirement], target: TargetPython, given: Path | None) -> list[Path]:
    """Return the wheels of these requirements and their dependencies, downloading those that are missing.

    If a folder is `given`, the wheels come from there and nothing is downloaded.
    """
    folder, asked = given or cache(), None
    while True:
        chosen, missing = _choose(wanted, target, folder)
        if not missing:
            return sorted(chosen)
        if given or missing == asked:
            raise SetupError(f"{folder} has no wheel of {', '.join(missing)} for {target}; put one there")
        _download(asked := missing, target, folder)


def _choose(wanted: list[Requirement], target: TargetPython, folder: Path) -> tuple[list[Path], list[str]]:
    """Return the newest wheels in the folder that fit, and the requirements that none meets.

    It starts again whenever a requirement rules out a wheel that it has chosen already.
    """
    candidates = sorted(_candidates(folder, target), reverse=True)
    constraints: dict[str, Requirement] = {}
    chosen: dict[str, tuple[Version, Path] | None] = {}
    pending = list(wanted)
    while pending:
        need = pending.pop(0)
        name = canonicalize_name(need.name)
        constraint = constraints.setdefault(name, Requirement(name))
        constraint.specifier &= need.specifier
        if name not in chosen:
            fitting = (
                (version, path)
                for version, other, path in candidates
                if other == name and version in constraint.specifier
            )
            chosen[name] = next((candidate for candidate in fitting if _runs_on(candidate[1], target)), None)
            if (choice := chosen[name]) is not None:
                pending += target.needs(_metadata(choice[1]).get_all("Requires-Dist", []), need.extras)
        elif (choice := chosen[name]) is not None and choice[0] not in constraint.specifier:
            chosen, pending = {}, list(wanted)
    missing = [str(constraints[name]) for name, choice in chosen.items() if choice is None]
    return [choice[1] for choice in chosen.values() if choice], missing


def _candidates(folder: Path, target: TargetPython) -> Iterator[tuple[Version, str, Path]]:
    for path in folder.glob("*.whl"):
        try:
            name, version, _, theirs = parse_wheel_filename(path.name)
        except InvalidWheelFilename:
            continue
        if theirs & target.tags:
            yield version, name, path


def _runs_on(wheel: Path, target: TargetPython) -> bool:
    return target.version in Requirement(f"python {_metadata(wheel).get('Requires-Python', '')}").specifier


def _metadata(wheel: Path) -> email.message.Message:
    try:
        with zipfile.ZipFile(wheel) as archive:
            (name,) = (
                n for n in archive.namelist() if n.endswith(".dist-info/METADATA") and n.count("/") == 1
            )
            return email.message_from_bytes(archive.read(name))
    except (zipfile.BadZipFile, ValueError):
        raise SetupError(f"{wheel} is damaged; delete it") from None


def _download(requirements: list[str], target: TargetPython, folder: Path) -> None:
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check"]
    command += ["--only-binary", ":all:", "--dest", str(folder), "--python-version", target.version]
    command += [f"--platform={platform}" for platform in target.platforms]
    done = subprocess.run([*command, *requirements], capture_output=True, text=True, check=False)
    if done.returncode:
        last_line = done.stderr.strip().splitlines()[-1:]
        raise SetupError(
            f"cannot download the wheels for {target}: {''.join(last_line)}; "
            "name another `python` in the topology, or a folder with the wheels as `deploy.wheels`"
        )
