"""Examines a switch or a CI runner: the checks of the preflight, and those that need DistCache installed."""

from __future__ import annotations

import os
import platform
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil

from distcache.core import release
from distcache.core.address import Address
from distcache.core.errors import DistCacheError
from distcache.tofino.sde import build, checks
from distcache.tofino.sde.checks import Finding
from distcache.tofino.sde.compiler import find_compiler
from distcache.tofino.sde.layout import TARGETS
from distcache.tofino.sde.model_plan import Sde

# The format of the command's JSON.
VERSION = 1

_SHELL_PORT = 9999
# The module of each library that an agent needs, and of each that the packet suite adds.
_AGENT_LIBRARIES = {"grpcio": "grpc", "protobuf": "google.protobuf.message", "thriftpy2": "thriftpy2"}
_SUITE_LIBRARIES = {"ptf": "ptf", "scapy": "scapy"}


def usual_backend() -> str:
    return "hardware" if checks.chips() or checks.device_file() else "model"


def usual_target() -> str:
    return next((chip for chip in checks.chips() if chip in TARGETS), TARGETS[0])


def choose_sde(home: Path | None, install: Path | None) -> Sde:
    """Return the SDE that was named, or else the only one that a deployment would find."""
    if home is None and install is None and len(found := checks.find_sdes("")) == 1:
        home = found[0]
    return Sde.at(home, install)


def examine(sde: Sde, backend: str, targets: Sequence[str], compiler: str | None) -> Iterator[Finding]:
    """Run every check. It leaves nothing behind, and does not disturb a switch that runs."""
    # Through sudo, the SDE's scripts find programs that are not on a user's PATH.
    os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    yield from sde.check(backend, targets)
    yield from _compiler(compiler, sde, targets)
    yield from checks.machine(sde.install, backend, targets)
    yield checks.huge_pages("problem" if backend == "model" else "warning")
    if backend == "model":
        yield _namespaces()
    yield _shell()
    yield from _python(_AGENT_LIBRARIES | (_SUITE_LIBRARIES if backend == "model" else {}))


def system() -> dict[str, str]:
    """Return what a bug report needs of the machine. It has no name, address or environment variable."""
    distribution = platform.system()
    with suppress(OSError):
        distribution = platform.freedesktop_os_release()["PRETTY_NAME"]
    in_container = any((checks.ROOT / name).exists() for name in (".dockerenv", "run/.containerenv"))
    memory = psutil.virtual_memory().total / 2**30
    return {
        "distcache": release.version(),
        "os": distribution + (", in a container" if in_container else ""),
        "kernel": f"{platform.release()} {platform.machine()}",
        "libc": " ".join(platform.libc_ver()).strip() or "unknown",
        "size": f"{os.cpu_count()} CPUs, {memory:.1f} GiB",
    }


def _compiler(chosen: str | None, sde: Sde, targets: Sequence[str]) -> Iterator[Finding]:
    """Build a program for each chip: a compiler may lack its back end, its assembler or a preprocessor."""
    try:
        compiler = find_compiler(chosen, sde.install if sde.install.is_absolute() else None)
    except DistCacheError:
        text = (
            f"{chosen} is no program"
            if chosen
            else f"there is no bf-p4c or p4c in {sde.install}/bin or on PATH"
        )
        yield Finding("compiler", "problem", text, "install the SDE with its compiler, or pass --compiler")
        return
    for target in targets:
        try:
            version = build.try_out(compiler, target)
        except DistCacheError as error:
            text = f"{compiler} does not build for {target} ({str(error).splitlines()[0]})"
            yield Finding(
                "compiler", "problem", text, f"`distcache p4 build --target {target}` keeps its whole log"
            )
        else:
            yield Finding("compiler", "ok", f"{version}, at {compiler}, builds for {target}")


def _namespaces() -> Finding:
    """Make a veth pair in namespaces that end with the command, as `distcache model` would in its own."""
    as_root = () if os.geteuid() == 0 else ("sudo", "-n")
    done = checks.run(*as_root, "unshare", "--net", "--mount", "ip", "link", "add", "type", "veth")
    if done.returncode:
        text = f"root cannot make a network namespace with a veth pair ({checks.last_words(done)})"
        remedy = "start a container with --privileged, or run `modprobe veth`"
        if not (shutil.which("ip") and shutil.which(as_root[0] if as_root else "unshare")):
            remedy = "install the missing programs first"
        return Finding("namespaces", "problem", text, remedy)
    return Finding("namespaces", "ok", "root can make one, with veth pairs")


def _shell() -> Finding:
    """Check that a bf_switchd that someone has started keeps its root shell on the loopback."""
    if not any(process.info["name"] == "bf_switchd" for process in psutil.process_iter(["name"])):
        return Finding("bf_switchd", "ok", "not running")
    sockets = (one.laddr for one in psutil.net_connections("tcp") if one.status == psutil.CONN_LISTEN)
    if any(at and at.port == _SHELL_PORT and not Address(*at).is_loopback for at in sockets):
        text = f"bf_switchd serves a root shell to the network, on port {_SHELL_PORT}"
        return Finding("bf_switchd", "problem", text, "restart it with --server-listen-local-only")
    return Finding("bf_switchd", "ok", "running, with no shell open to the network")


def _python(libraries: dict[str, str]) -> Iterator[Finding]:
    """Import each library in a process of its own. An SDE's PYTHONPATH may put an old copy first."""
    versions = []
    for name, module in libraries.items():
        done = checks.run(sys.executable, "-c", f"import {module}")
        if done.returncode:
            remedy = f"run `{sys.executable} -m pip install {name}`"
            if os.environ.get("PYTHONPATH"):
                remedy = f"unset PYTHONPATH, or {remedy}"
            yield Finding("Python", "problem", f"{name} does not load ({checks.last_words(done)})", remedy)
        else:
            versions.append(f"{name} {_version(name)}")
    text = f"{platform.python_version()}, at {sys.executable}"
    yield Finding("Python", "ok", ", with ".join(filter(None, (text, ", ".join(versions)))))


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "of an unknown version"
