"""Checks that an SDE and a machine can run bf_switchd, on a chip or on tofino-model. It changes nothing.

`distcache doctor`, `distcache model` and a deployment's preflight share these checks. The preflight sends
this file to a machine on which nothing is installed yet, so it uses only the standard library.
"""

from __future__ import annotations

import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

# With fewer, run_switchd.sh writes this number into /etc/sysctl.conf.
HUGE_PAGES = 196
# The SDE's own driver first: a `p4c` may have been built without the Tofino back end.
COMPILERS = ("bf-p4c", "p4c")
# Where /dev, /sys and the SDEs are.
ROOT = Path("/")

_SDE_PLACES = ("opt/*", "usr/local/*", "root/*", "home/*/*")
_SCHEMAS = {"tofino": "bf_rt_port_tf1.json", "tofino2": "bf_rt_port_tf2.json"}
_DEVICES = ("dev/bf0", "dev/bf0s0")
_PCI_VENDOR = "0x1d1c"
_PCI_CHIPS = {
    "0x0001": "tofino",
    "0x0010": "tofino",
    "0x0000": "tofino2",
    "0x0100": "tofino2",
    "0x0110": "tofino2",
}
_PACKAGES = {"bash": "bash", "getopt": "util-linux", "ip": "iproute2", "sysctl": "procps"}
_SECONDS = 30


class Finding(NamedTuple):
    """The result of one check. A warning is something that a deployment puts right by itself."""

    subject: str
    status: Literal["ok", "warning", "problem"]
    text: str
    remedy: str = ""


def problems(findings: Iterable[Finding]) -> list[str]:
    """Return a line for each problem, with its remedy."""
    return [f"{one.text}; {one.remedy}" for one in findings if one.status == "problem"]


def find_sdes(named: str) -> list[Path]:
    """Return the folder that is named, here or in $SDE, if it has an SDE; or else all in the usual places."""
    given = named or os.environ.get("SDE")
    places = [Path(given)] if given else [path for pattern in _SDE_PLACES for path in ROOT.glob(pattern)]
    return sorted({path.resolve() for path in places if os.access(path / "run_switchd.sh", os.F_OK)})


def of_a_switch(home: Path, backend: str, target: str) -> Iterator[Finding]:
    """Check what a deployment needs for a switch whose SDE is in `home`."""
    install = home / "install"
    yield from sde(home, install, backend, [target])
    if not any((install / "bin" / name).is_file() for name in COMPILERS):
        text = f"the SDE has no compiler in {install / 'bin'}"
        yield Finding("compiler", "problem", text, "install the SDE with bf-p4c or p4c")
    if shutil.which("cc") is None:
        text = "the program cc is missing, which the SDE's compiler runs as its preprocessor"
        yield Finding("compiler", "problem", text, "install gcc")
    yield from machine(install, backend, [target])


def sde(home: Path, install: Path, backend: str, targets: Sequence[str]) -> list[Finding]:
    """Check the SDE's files, and that its programs find their libraries."""
    binaries = [install / "bin/bf_switchd"]
    scripts = [home / "run_switchd.sh"]
    if backend == "model":
        binaries.append(install / "bin/tofino-model")
        scripts += [home / "run_tofino_model.sh", install / "bin/veth_setup.sh"]
    wrong = [*unusable_paths(home, install)]
    for path in (*scripts, *binaries):
        if not path.is_file():
            wrong.append(Finding("SDE", "problem", f"the SDE lacks {path}", "finish its installation"))
        elif not os.access(path, os.X_OK):
            wrong.append(Finding("SDE", "problem", f"{path} is not executable", "run `chmod +x` on it"))
    for target in targets:
        if not (schema := install / "share/bf_rt_shared" / _SCHEMAS[target]).is_file():
            remedy = f"build it with BF Runtime and for {target}"
            wrong.append(Finding("SDE", "problem", f"the SDE lacks {schema}", remedy))
    if backend == "hardware" and not (platform_manager := install / "lib/libpltfm_mgr.so").is_file():
        text = f"the SDE lacks {platform_manager}, so bf_switchd would wait for tofino-model"
        wrong.append(Finding("SDE", "problem", text, "build it with the board's support package"))
    for path in binaries:
        if path.is_file() and (lacking := _missing_libraries(path, install)):
            text = f"{path} cannot load {', '.join(lacking)}"
            wrong.append(Finding("SDE", "problem", text, "install the SDE's dependencies"))
    return wrong or [Finding("SDE", "ok", f"{_text(install / 'share/VERSION') or 'no version'}, in {home}")]


def unusable_paths(*paths: Path) -> Iterator[Finding]:
    """Check paths that the SDE's scripts hand on without quotes."""
    for path in paths:
        if re.search(r"[\s*?\[]", str(path)):
            text = f"the SDE's scripts cannot take {path}, which has a space or a wildcard"
            yield Finding("SDE", "problem", text, "use another directory")


def machine(install: Path, backend: str, targets: Sequence[str]) -> Iterator[Finding]:
    """Check the programs that the SDE's scripts call, and the chip or its absence."""
    missing = [name for name in _PACKAGES if shutil.which(name) is None]
    for name in missing:
        yield Finding("programs", "problem", f"the program {name} is missing", f"install {_PACKAGES[name]}")
    if not missing:
        yield Finding("programs", "ok", ", ".join(_PACKAGES))
    yield _sudo()
    if backend == "model":
        yield _no_chip()
    else:
        yield _chip(targets)
        yield _kernel_module(install)


def huge_pages(status: Literal["warning", "problem"]) -> Finding:
    """Check the pool that bf_switchd takes its DMA buffers from. Too few pages get this status."""
    printed = run("sysctl", "-n", "vm.nr_hugepages").stdout.strip()
    if (pages := int(printed) if printed.isdecimal() else 0) >= HUGE_PAGES:
        return Finding("huge pages", "ok", f"{pages}, and bf_switchd needs {HUGE_PAGES}")
    text = f"bf_switchd needs {HUGE_PAGES} huge pages and this machine has {pages}"
    return Finding("huge pages", status, text, f"run `sysctl -w vm.nr_hugepages={HUGE_PAGES}`")


def chips() -> list[str]:
    """Return the kind of each Tofino on the PCI bus."""
    devices = sorted(ROOT.glob("sys/bus/pci/devices/*"))
    numbers = [_text(device / "device") for device in devices if _text(device / "vendor") == _PCI_VENDOR]
    return [_PCI_CHIPS.get(number, f"device {number}") for number in numbers]


def device_file() -> Path | None:
    """Return the file that the kernel module makes for a chip, if there is one."""
    return next((ROOT / name for name in _DEVICES if (ROOT / name).exists()), None)


def run(*command: str | Path, variables: Mapping[str, str] | None = None) -> subprocess.CompletedProcess[str]:
    """Run a program without a terminal, as a service would. One that cannot start or hangs has failed."""
    try:
        return subprocess.run(
            command,
            env={**os.environ, **(variables or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def last_words(done: subprocess.CompletedProcess[str]) -> str:
    """Return the last line of a failed program's errors."""
    return (done.stderr.strip() or f"status {done.returncode}").splitlines()[-1]


def _missing_libraries(program: Path, install: Path) -> list[str]:
    """Return the libraries that are on none of the paths that the SDE's scripts set."""
    named = re.search("SDE_DEPENDENCIES=(.+)", _text(install / "share/environment"))
    prefixes = [*([install / named[1]] if named else []), install, Path("/usr/local")]
    folders = [str(prefix / name) for prefix in prefixes for name in ("lib", "lib64")]
    path = ":".join(filter(None, [*folders, os.environ.get("LD_LIBRARY_PATH")]))
    listed = run("ldd", program, variables={"LD_LIBRARY_PATH": path, "LC_ALL": "C"}).stdout
    return sorted(set(re.findall(r"(\S+) => not found", listed)))


def _sudo() -> Finding:
    if shutil.which("sudo") is None:
        text = "the program sudo is missing, and the SDE's scripts call it even as root"
        return Finding("sudo", "problem", text, "install sudo")
    if (done := run("sudo", "-n", "true")).returncode:
        text = f"the SDE's scripts call sudo even as root, and it fails ({last_words(done)})"
        return Finding("sudo", "problem", text, "let it run without a password and without a terminal")
    return Finding("sudo", "ok", "runs without a password or a terminal")


def _no_chip() -> Finding:
    if (device := device_file()) is not None:
        text = f"this machine has a Tofino ({device}), which bf_switchd might take and reset"
        return Finding("chip", "problem", text, "run the model on another")
    if not re.fullmatch("x86_64|i[3-6]86", platform.machine()):
        text = f"tofino-model is an x86 program, and this machine is {platform.machine()}"
        return Finding("chip", "problem", text, "run the model on another")
    return Finding("chip", "ok", "none that bf_switchd could take in place of the model")


def _chip(targets: Sequence[str]) -> Finding:
    if not (found := chips()):
        remedy = "name the switch's own machine, or choose the back end `model`"
        return Finding("chip", "problem", "there is no Tofino on the PCI bus", remedy)
    if found[0] not in targets:
        text = f"the chip is {found[0]}, not {' or '.join(targets)}"
        return Finding("chip", "problem", text, "correct `chip` in the topology, or --target")
    return Finding("chip", "ok", ", ".join(found))


def _kernel_module(install: Path) -> Finding:
    subject, module = "kernel module", install / "lib/modules/bf_kdrv.ko"
    loader, kernel = install / "bin/bf_kdrv_mod_load", platform.release()
    if (device := device_file()) is not None:
        return Finding(subject, "ok", f"loaded, with {device}")
    rebuild = f"build the SDE's kernel modules for {kernel}"
    for path in (module, loader):
        if not path.is_file():
            return Finding(subject, "problem", f"bf_kdrv is not loaded, and the SDE lacks {path}", rebuild)
    magic = re.search(rb"vermagic=([^ \0]+)([^\0]*)", module.read_bytes())
    # The kernel compares the symbols of a module with `modversions`, and not its release.
    if magic and (built := magic[1].decode(errors="replace")) != kernel and b"modversions" not in magic[2]:
        return Finding(subject, "problem", f"{module} is for the kernel {built}", rebuild)
    if shutil.which("insmod") is None:
        return Finding(subject, "problem", "bf_kdrv is not loaded, and insmod is missing", "install kmod")
    return Finding(subject, "warning", "bf_kdrv is not loaded", f"run `sudo {loader} {install}`")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
