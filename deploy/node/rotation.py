"""A machine's part in a rotation: it installs certificates, and checks that its daemons use them.

The operator's machine runs it with the name of a step. The arguments and the result are JSON, on the standard
streams, which keeps private keys out of the process list.
"""

from __future__ import annotations

import asyncio
import hashlib
import json
import os
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from distcache.core import files, topology
from distcache.core.address import Address
from distcache.core.errors import DistCacheError, SetupError, UnavailableError
from distcache.core.runtime import tls
from distcache.deploy.layout import SERVICE, SETTINGS, SOFTWARE, TOPOLOGY

# The daemons of a release reload their certificates if it has this file.
IN_A_RELEASE = "lib/python*/site-packages/distcache/deploy/node/rotation.py"
TIMEOUT = 30.0
_HANDSHAKE_SECONDS = 5.0


@dataclass(frozen=True)
class Node:
    """The steps, each of which can be repeated."""

    settings: Path = Path(SETTINGS)
    # The command that manages the services.
    manager: Sequence[str] = (str(SERVICE),)

    def inspect(self, hosts: list[str]) -> dict[str, Any]:
        """Return the fields of `deploy.rotation.MachineState`. `hosts` are the names to resolve."""
        pids = {name: pid for name, pid in self._pids().items() if self._has_certificate(name)}
        commands = {name: _command_of(pid) for name, pid in pids.items()}
        peers = [
            url.removeprefix("https://")
            for words in commands.values()
            if "--etcd" in words
            for url in words[words.index("--etcd") + 1].split(",")
        ]
        if (path := self.settings / TOPOLOGY.name).exists() and any(
            n.startswith("controller-") for n in pids
        ):
            nodes = topology.load(path)
            peers += [str(s.agent) for s in nodes.switches] + [str(s.shim) for s in nodes.servers]
        return {
            "authority": hashlib.sha256(files.read_bytes(self.settings / tls.AUTHORITY)).hexdigest(),
            "services": {name: pid > 0 for name, pid in pids.items()},
            "outdated": [name for name, words in commands.items() if not _can_reload(words)],
            "addresses": {host: _resolve(host) for host in hosts},
            "peers": peers,
        }

    def install(self, authority: str, services: dict[str, dict[str, str]]) -> bool:
        """Replace the machine's authority file, and each service's files, which are given by name.

        Return whether a member of etcd among them now needs a restart.
        """
        for name, contents in services.items():
            folder = self._folder(name)
            owner = folder.stat()
            # All are written before the first is renamed, since etcd reads its key at each handshake.
            with ExitStack() as stack:
                for file_name, text in contents.items():
                    path = folder / file_name
                    if not path.exists() or path.read_bytes() != text.encode():
                        file = stack.enter_context(files.replacing(path, private=True))
                        os.fchown(file.fileno(), owner.st_uid, -1)
                        os.fchmod(file.fileno(), 0o400)
                        _write_durably(file, text)
        with files.replacing(self.settings / tls.AUTHORITY) as file:
            os.fchmod(file.fileno(), 0o644)
            file.write(authority.encode())
        return any(self._needs_restart(name) for name in services if name.startswith("etcd-"))

    def restart_if_stale(self, name: str) -> bool:
        """Restart a service if a file that it reads only at its start has changed. Return whether it did.

        It also starts one that is stopped, as it may be after an interrupted restart.
        """
        if is_stale := self._needs_restart(name):
            self._manage("restart", name)
        return is_stale

    def confirm(
        self, services: dict[str, str], accepted: list[list[str]], refused: list[list[str]]
    ) -> list[str]:
        """Wait until each running service, at its address, shows its certificate and judges probes rightly.

        A probe is a certificate and its key. Return the services that do not run, and so are not checked.
        """
        pids, deadline = self._pids(), time.monotonic() + TIMEOUT
        probes = [_probe(*pair) for pair in accepted], [_probe(*pair) for pair in refused]
        for name in filter(pids.get, services):
            while problem := self._problem(name, Address.parse(services[name]), *probes):
                if time.monotonic() > deadline:
                    raise UnavailableError(f"after {TIMEOUT:g} s, {name} {problem}; its log may say why")
                time.sleep(2 * tls.POLL_SECONDS)
        return [name for name in services if not pids.get(name)]

    def _problem(
        self, name: str, address: Address, accepted: list[ssl.SSLContext], refused: list[ssl.SSLContext]
    ) -> str:
        expected = tls.certificates_in(files.read_bytes(self._folder(name) / tls.CERTIFICATE))[0]
        try:
            if any(_handshake(address, probe) for probe in refused):
                return "still accepts the old authority"
            # Second, so that a daemon that closes every connection is not taken to have refused the old one.
            shown = {_handshake(address, probe) for probe in accepted}
        except OSError as error:
            return f"does not answer at {address}: {(error.strerror or str(error)).lower()}"
        if None in shown:
            return "refuses an authority that it should trust"
        if shown != {expected}:
            return "still shows an earlier certificate"
        return asyncio.run(_etcd_problem(address, self._folder(name))) if name.startswith("etcd-") else ""

    def _needs_restart(self, service: str) -> bool:
        return service in self._manage("stale").split() or not self._pids().get(service)

    def _folder(self, service: str) -> Path:
        return self.settings / "private" / service

    def _has_certificate(self, service: str) -> bool:
        return (self._folder(service) / tls.AUTHORITY).exists()

    def _pids(self) -> dict[str, int]:
        return {words[0]: int(words[1]) for words in map(str.split, self._manage("status").splitlines())}

    def _manage(self, *arguments: str) -> str:
        command = [*self.manager, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)
        if done.returncode:
            raise SetupError(f"`service {' '.join(arguments)}` has failed: {done.stderr.strip()}")
        return done.stdout


def _write_durably(file: BinaryIO, text: str) -> None:
    file.write(text.encode())
    file.flush()
    os.fsync(file.fileno())


def _command_of(pid: int) -> list[str]:
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_bytes().decode(errors="replace").split("\0")
    return []


def _can_reload(command: list[str]) -> bool:
    pythons = (Path(word) for word in command if Path(word).match(f"{SOFTWARE}/release-*/bin/python"))
    return all(any(python.parents[1].glob(IN_A_RELEASE)) for python in pythons)


def _resolve(host: str) -> str:
    try:
        return socket.gethostbyname(host)
    except OSError as error:
        raise SetupError(f"cannot resolve {host}: {error.strerror}") from None


def _probe(certificate: str, key: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # The server's certificate is compared with its file instead, and nothing is sent.
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    # In TLS 1.3 the client's handshake is over before the server has judged its certificate.
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(certificate + key)
        file.flush()
        context.load_cert_chain(file.name)
    return context


def _handshake(address: Address, probe: ssl.SSLContext) -> bytes | None:
    """Return the server's certificate, or None if it refuses the probe's."""
    with socket.create_connection(address, _HANDSHAKE_SECONDS) as connection:
        try:
            with probe.wrap_socket(connection) as session:
                return session.getpeercert(binary_form=True)
        except (ssl.SSLError, ConnectionError):
            return None


async def _etcd_problem(address: Address, folder: Path) -> str:
    """Make a linearizable read, which a member answers only if it is part of a majority."""
    from distcache.control.etcd_gateway import Endpoint, Gateway, encode

    gateway = Gateway([Endpoint(True, address)], tls.load(folder))
    try:
        async with gateway.opened():
            await gateway.call("kv/range", {"key": encode("health")})
    except UnavailableError as error:
        return f"has no majority, or does not serve: {error}"
    return ""


if __name__ == "__main__":
    # A step goes on to its end if the operator's connection breaks.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        print(json.dumps(getattr(Node(), sys.argv[1])(**json.load(sys.stdin))))
    except (DistCacheError, OSError) as error:
        sys.exit(f"problem: {error}")
