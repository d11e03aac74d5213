"""Chooses the wheels for a machine's Python, from a folder that pip fills as needed.

pip alone is not enough, because it evaluates `python_version` markers by the Python that runs it.
"""

from __future__ import annotations

import email
import re
import shlex
import shutil
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache as cache_results
from functools import cached_property
from pathlib import Path

from packaging import tags
from packaging.requirements import Requirement
from packaging.utils import InvalidWheelFilename, canonicalize_name, parse_wheel_filename
from packaging.version import Version

from distcache.core import files
from distcache.core.documents.validation import abbreviate
from distcache.core.errors import ConfigError, SetupError
from distcache.deploy import package_index

_LEGACY = {17: "manylinux2014", 12: "manylinux2010", 5: "manylinux1"}
# As `uname -m` prints them.
_ARCHITECTURES = ("x86_64", "aarch64", "armv7l", "i686", "ppc64le", "riscv64", "s390x")
_ALIASES = {"amd64": "x86_64", "arm64": "aarch64"}


class OfflineError(SetupError):
    """Wheels are missing, and a package index that may have them does not answer."""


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

    @classmethod
    def parse(cls, version: str, architecture: str, libc: str) -> TargetPython:
        """Return the target that the options of `distcache wheels` describe."""
        if not (match := re.fullmatch(r"3\.([1-9][0-9])(\.[0-9]+)?", version)):
            raise ConfigError(f"--python {version}: write a version from 3.10 on, such as 3.12 or 3.11.2")
        if (architecture := _ALIASES.get(architecture, architecture)) not in _ARCHITECTURES:
            raise ConfigError(f"--arch {architecture}: write one of {', '.join(_ARCHITECTURES)}")
        if not re.fullmatch(r"musl|2\.(1[7-9]|[2-9][0-9])", libc):
            raise ConfigError(f"--libc {libc}: write a version of glibc from 2.17 on, such as 2.36, or musl")
        return cls(version if match[2] else f"{version}.0", architecture, "" if libc == "musl" else libc)

    @property
    def options(self) -> str:
        """The options of `distcache wheels` that describe it."""
        return f"--python {self.version} --arch {self.architecture} --libc {self.glibc or 'musl'}"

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
            raise SetupError(
                f"{folder} has no wheel of {abbreviate(missing)} for {target}; "
                f"`distcache wheels {shlex.quote(str(folder))} {target.options}` adds what is missing"
            )
        _download(asked := missing, target, folder)


def copy_into(folder: Path, wanted: list[Requirement], target: TargetPython) -> list[Path]:
    """Add to a folder the wheels that it lacks for these requirements, and return those that meet them."""
    if _choose(wanted, target, folder)[1]:
        for wheel in gather(wanted, target, None):
            if not (copy := folder / wheel.name).exists():
                with wheel.open("rb") as source, files.replacing(copy) as file:
                    shutil.copyfileobj(source, file)
    return gather(wanted, target, folder)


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


@cache_results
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
    sources = package_index.probe()
    options = ["--python-version", target.version, *(f"--platform={name}" for name in target.platforms)]
    if not (reason := package_index.download(sources, [*options, *requirements], folder)):
        return
    if sources.unreachable:
        raise OfflineError(
            f"cannot reach the package index ({'; '.join(sources.unreachable)}), and {folder} has no wheel "
            f"of {abbreviate(requirements)} for {target}. Give pip an index that answers, or run "
            f"`distcache wheels DIR {target.options}` on a machine that has one, bring DIR here, and name it "
            "as `deploy.wheels` in the topology"
        )
    raise SetupError(
        f"cannot download the wheels for {target}: {reason}; name another `python` in the topology, or as "
        f"`deploy.wheels` a folder that `distcache wheels DIR {target.options}` has filled"
    )
