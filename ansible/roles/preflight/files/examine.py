"""Checks that this machine can run its services, and prints its facts or its problems.

It changes nothing. It runs before anything is installed, so it uses only the standard library.
"""

from __future__ import annotations

import hashlib
import json
import platform
import pwd
import shutil
import socket
import sys
import types
from pathlib import Path
from typing import Any

SETTINGS = Path("/etc/distcache")
LEAST_FREE_BYTES = 1 << 30


def is_public(program: str) -> bool:
    """Return whether every user may run this program."""
    path = Path(program).resolve()
    return all(part.stat().st_mode & 0o001 for part in (path, *path.parents))


def examine_sde(needs: dict[str, Any]) -> tuple[str, list[str]]:
    """Return the SDE's folder and its problems, by tofino/sde/checks.py, whose source is among the needs."""
    checks: Any = types.ModuleType("checks")
    exec(needs["sde_checks"], vars(checks))
    if len(found := checks.find_sdes(needs["sde"])) == 1:
        return str(found[0]), checks.problems(checks.of_a_switch(found[0], needs["backend"], needs["chip"]))
    if needs["sde"]:
        return "", [f"{needs['sde']} has no run_switchd.sh"]
    where = f"there are several SDEs ({', '.join(map(str, found))})" if found else "no SDE was found"
    return "", [f"{where}; name one as `sde` in the topology"]


def port_problem(host: str, port: int, kind: int, must_be_free: bool) -> str:
    try:
        with socket.socket(type=kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
            probe.bind((host, port if must_be_free else 0))
    except OSError as error:
        return f"cannot listen on {host or '*'}:{port} ({error.strerror}); free it, or name another address"
    return ""


def is_installed(service: str, has_tunnels: bool) -> bool:
    """Return whether this service is installed, or one that it replaces and whose port it takes."""
    role = service.partition("-")[0]
    has_own_port = role in ("switch", "agent") or (has_tunnels and role in ("shim", "store"))
    return any((SETTINGS / "private").glob(service if has_own_port else f"{role}-*"))


def examine(needs: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    problems, addresses = [], {}
    has_systemd = Path("/run/systemd/system").is_dir()
    init = needs["init"] if needs["init"] != "auto" else "systemd" if has_systemd else "supervisor"
    if init == "systemd" and not has_systemd:
        problems.append("systemd is not running; set `deploy.init` to auto or supervisor")
    if (SETTINGS / "init").exists() and (SETTINGS / "init").read_text().strip() != init:
        problems.append(f"the services do not run under {init} now; undeploy first, which keeps the data")
    if not is_public(sys.executable):
        problems.append(f"only some users can run {sys.executable}; name another `python` in the topology")
    if shutil.disk_usage("/opt" if Path("/opt").is_dir() else "/").free < LEAST_FREE_BYTES:
        problems.append("/opt has less than 1 GiB free")
    problems += [
        f"the program {name} is missing; install {package}"
        for name, package in needs["programs"].items()
        if not shutil.which(name)
    ]
    present = [name for _, name in socket.if_nameindex()]
    problems += [
        f"there is no interface {name}; there are {', '.join(present)}"
        for name in needs["interfaces"]
        if name not in present
    ]
    for service, host, port, is_udp in needs["ports"]:
        kind = socket.SOCK_DGRAM if is_udp else socket.SOCK_STREAM
        if problem := port_problem(host, port, kind, not is_installed(service, needs["tunnels"])):
            problems.append(f"{service} {problem}")
        elif host:
            addresses[host] = socket.gethostbyname(host)
            if addresses[host].startswith("127.") and not host.startswith(("127.", "localhost")):
                problems.append(
                    f"{host} is {addresses[host]} here, which no other machine reaches; write its IP"
                )
    sde, sde_problems = examine_sde(needs) if needs["backend"] else ("", [])
    problems += sde_problems
    authority = SETTINGS / "ca.crt"
    facts = {
        "python": sys.executable,
        "version": platform.python_version(),
        "architecture": platform.machine(),
        "glibc": platform.libc_ver()[1],
        "init": init,
        "programs": {name: path for name in ("cc", "etcd", "redis-server") if (path := shutil.which(name))},
        "sde": sde,
        "addresses": addresses,
        "authority": hashlib.sha256(authority.read_bytes()).hexdigest() if authority.exists() else "",
        "has_tunnel_key": any(SETTINGS.glob("private/*/tunnel.key")),
        "users": [user.pw_name for user in pwd.getpwall() if user.pw_name.startswith(("root", "distcache-"))],
        "layers": [str(path.parent) for path in Path("/opt/distcache").glob("*/complete")],
    }
    return facts, list(dict.fromkeys(problems))


if __name__ == "__main__":
    found, wrong = examine(json.loads(sys.argv[1]))
    print("\n".join(f"problem: {problem}" for problem in wrong) or f"facts: {json.dumps(found)}")
    sys.exit(bool(wrong))
