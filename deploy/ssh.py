"""Opens Fabric connections that follow the user's SSH configuration and known hosts, as `ssh` does.

Paramiko reads no Include or Match, and Fabric accepts any host key. So OpenSSH itself says what the
configuration means, and looks the keys up.
"""

from __future__ import annotations

import shlex
import subprocess
from collections import defaultdict
from pathlib import Path
from typing import Any

import fabric
import paramiko
from paramiko.hostkeys import HostKeyEntry

from distcache.core.errors import SetupError, UnavailableError
from distcache.core.topology.machines import Login
from distcache.deploy.remote_commands import CONNECT_SECONDS, login_options


def connect(login: Login, config: Path | None) -> Any:
    """Return an open fabric.Connection."""
    ssh = ["ssh", *(("-F", str(config)) if config else ())]
    settings = _settings(ssh, login)
    host, port, user = settings["hostname"][0], int(settings["port"][0]), settings["user"][0]
    gateway = None
    if jumps := settings["proxyjump"]:
        *earlier, last = jumps[0].split(",")
        hop = [*(("-J", ",".join(earlier)) if earlier else ()), "-W", f"[{host}]:{port}", f"ssh://{last}"]
        gateway = shlex.join([*ssh, "-o", "BatchMode=yes", *hop])
    elif commands := settings["proxycommand"]:
        tokens = {"%%": "%", "%h": host, "%p": str(port), "%r": user, "%n": login.host}
        gateway = shlex.join(["sh", "-c", _expanded(commands[0], tokens)])
    keys = [Path(name).expanduser() for name in settings["identityfile"]]
    connection = fabric.Connection(
        host,
        user,
        port,
        config=fabric.Config(overrides={"load_ssh_configs": False}, lazy=True),
        gateway=gateway,
        connect_timeout=CONNECT_SECONDS,
        connect_kwargs={"key_filename": [str(key) for key in keys if key.exists()], "look_for_keys": False},
    )
    name = host if port == 22 else f"[{host}]:{port}"
    known = _known_keys(settings, next(iter(settings["hostkeyalias"]), name))
    for key in known:
        connection.client.get_host_keys().add(name, key.get_name(), key)
    if settings["stricthostkeychecking"][0] not in ("false", "no", "off", "accept-new"):
        connection.client.set_missing_host_key_policy(paramiko.RejectPolicy())
    try:
        connection.open()
    except paramiko.BadHostKeyException:
        raise UnavailableError("its host key is not the known one") from None
    except (paramiko.SSHException, OSError, EOFError) as error:
        connection.client.close()
        if "known_hosts" in str(error):
            raise UnavailableError("its host key is not known; log in once with ssh") from None
        raise UnavailableError(f"SSH fails: {str(error) or 'it closed the connection'}") from None
    connection.transport.set_keepalive(5)
    return connection


def _settings(ssh: list[str], login: Login) -> defaultdict[str, list[str]]:
    done = _run([*ssh, "-G", *login_options(login), "--", login.host])
    if done.returncode:
        raise UnavailableError(f"ssh refuses its configuration: {' '.join(done.stderr.split())}")
    settings = defaultdict(list)
    for line in done.stdout.splitlines():
        name, _, value = line.partition(" ")
        settings[name].append(value)
    return settings


def _known_keys(settings: dict[str, list[str]], name: str) -> list[paramiko.PKey]:
    listed = " ".join(settings["userknownhostsfile"] + settings["globalknownhostsfile"])
    # `ssh -G` separates the paths with spaces, and a path may contain spaces too.
    files = [Path(file).expanduser() for file in listed.replace(" /", "\0/").replace(" ~", "\0~").split("\0")]
    lines = [
        line.split()
        for file in files
        if file.is_file()
        for line in _run(["ssh-keygen", "-F", name, "-f", str(file)]).stdout.splitlines()
        if not line.startswith("#")
    ]
    revoked = {words[3] for words in lines if words[0] == "@revoked"}
    plain = (words for words in lines if not words[0].startswith("@") and words[2] not in revoked)
    entries = (HostKeyEntry.from_line(" ".join(words[:3])) for words in plain)
    return [entry.key for entry in entries if entry and entry.key]


def _expanded(command: str, tokens: dict[str, str]) -> str:
    pieces = command.split("%%")
    for token, value in tokens.items():
        pieces = [piece.replace(token, value) for piece in pieces]
    return "%".join(pieces)


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, check=False, stdin=subprocess.DEVNULL)
    except FileNotFoundError:
        raise SetupError(f"the program {command[0]} is not on PATH; install OpenSSH's client") from None
