"""Prints what a deployment of any release has put on this machine, as the fields of a `Survey`.

It changes nothing. It runs before anything is installed, so it uses only the standard library.
"""

from __future__ import annotations

import hashlib
import json
import os
import pwd
import re
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

SOFTWARE, SETTINGS, DATA = Path("/opt/distcache"), Path("/etc/distcache"), Path("/var/lib/distcache")
SYSTEMD = Path("/etc/systemd/system")


def text_of(path: Path) -> str:
    return path.read_text(errors="replace") if path.is_file() else ""


def signature(path: Path) -> str:
    """Return a file's SHA-256, owner and mode."""
    status = path.stat()
    try:
        owner = pwd.getpwuid(status.st_uid).pw_name
    except KeyError:
        owner = str(status.st_uid)
    return f"{hashlib.sha256(path.read_bytes()).hexdigest()} {owner} {status.st_mode & 0o7777:04o}"


def unit_of(service: str) -> Path:
    under_systemd = SYSTEMD / f"distcache-{service}.service"
    return under_systemd if under_systemd.exists() else SETTINGS / f"distcache-{service}.conf"


def ask_service(action: str) -> list[str] | None:
    """Return the lines that the script `service` prints, or None if it is missing or fails."""
    try:
        done = subprocess.run([SOFTWARE / "bin/service", action], capture_output=True, text=True, check=False)
    except OSError:
        return None
    return None if done.returncode else done.stdout.splitlines()


def awaiting_restart(installed: list[str]) -> list[str]:
    """Return the services whose configuration has changed since their start.

    The script of an earlier release cannot say. Its notes of a start cover the certificates, and those of
    this release do not, so etcd will restart for that alone.
    """
    stale = ask_service("stale")
    return [name for name in installed if name.startswith("etcd-")] if stale is None else stale


def log_bytes(folder: Path) -> int:
    """Return the size of a Redis's append-only log, in the layout of Redis 6 or of Redis 7."""
    total = 0
    for path in (*folder.glob("appendonly.aof"), *folder.glob("appendonlydir/*.[ar][od][fb]")):
        # A running Redis replaces these files.
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def survey() -> dict[str, Any]:
    installed = sorted(path.name for path in SETTINGS.glob("private/*"))
    folders = [path for path in DATA.glob("*-*") if path.is_dir()]
    placed = [*SETTINGS.glob("*"), *SETTINGS.glob("private/*/*"), *SOFTWARE.glob("bin/*")]
    placed += SYSTEMD.glob("distcache-*.service")
    agents = (name for name in installed if name.startswith("agent-"))
    switches = {name: re.search(r'--switch"? "?[^ "]+:(\d+)', text_of(unit_of(name))) for name in agents}
    current = SOFTWARE / "current"
    return {
        "identity": f"{text_of(Path('/proc/sys/kernel/random/boot_id'))}{os.readlink('/proc/self/ns/net')}",  # noqa: PTH115
        "record": text_of(SETTINGS / "deployed.json"),
        "topology": text_of(SETTINGS / "topology.json"),
        "installed": installed,
        "running": [words[0] for words in map(str.split, ask_service("status") or ()) if words[1:2] != ["0"]],
        "awaiting_restart": awaiting_restart(installed),
        "files": {
            str(path): signature(path) for path in placed if path.is_file() and path.name != "redis-server"
        },
        "release": str(current.readlink()) if current.is_symlink() else "",
        "folders": [str(p) for kind in ("release", "libraries", "p4") for p in SOFTWARE.glob(f"{kind}-*")],
        "builds": [str(path) for path in SOFTWARE.glob("p4-*/*/*/*.conf")],
        "data": {folder.name: any(folder.iterdir()) for folder in folders},
        "states": {folder.name: text for folder in folders if (text := text_of(folder / "state.json"))},
        "log_bytes": {
            folder.name: log_bytes(folder) for folder in folders if folder.name.startswith("store-")
        },
        "bfrt_ports": {
            name.removeprefix("agent-"): int(found[1]) for name, found in switches.items() if found
        },
    }


if __name__ == "__main__":
    print(f"facts: {json.dumps(survey())}")
