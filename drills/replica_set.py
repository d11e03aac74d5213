"""Runs a Redis master, its replicas and their Sentinels on loopback."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from distcache.core.address import Address
from distcache.core.errors import SetupError
from distcache.core.runtime.processes import Process
from distcache.core.runtime.reaper import Reaper
from distcache.lab import ports, store_programs

MASTER_NAME = "drill"
REPLICAS = 2
SENTINELS = 3
# How long a master must be silent before a Sentinel counts it as down.
DOWN_AFTER_SECONDS = 3.0
# Sentinels that split their votes try again after twice this.
_FAILOVER_TIMEOUT_SECONDS = 5.0
_READY_SECONDS = 60.0
_TIMEOUT = 2.0


class ReplicaSet:
    """The servers and the Sentinels, each in a folder of its own. They end with the reaper."""

    def __init__(self, folder: Path, reaper: Reaper, down_after: float = DOWN_AFTER_SECONDS) -> None:
        """Start them, and return once the Sentinels could replace the master."""
        self.processes: dict[Address, Process] = {}
        self._folder = folder
        self._reaper = reaper
        with ports.PortReservations() as claims:
            addresses = [Address(ports.HOST, port) for port in claims.take(1 + REPLICAS + SENTINELS)]
            self.servers, self.sentinels = addresses[:-SENTINELS], addresses[-SENTINELS:]
            master, *replicas = self.servers
            self._start_server(master, None)
            self._wait("the master does not answer", lambda: self.masters() == [master])
            for replica in replicas:
                self._start_server(replica, master)
            # A Sentinel looks for new replicas only every 10 s.
            self._wait("the replicas do not follow the master", lambda: _is_replicated(master))
            for sentinel in self.sentinels:
                self._start_sentinel(sentinel, master, down_after)
            self._wait("the Sentinels do not find each other", lambda: all(map(_is_ready, self.sentinels)))

    @property
    def url(self) -> str:
        return f"redis+sentinel://{','.join(map(str, self.sentinels))}/{MASTER_NAME}"

    def masters(self) -> list[Address]:
        """Return the servers that answer, and call themselves master."""
        found = []
        for server in self.servers:
            with suppress(redis.RedisError):
                if ask(server, "ROLE")[0] == "master":
                    found.append(server)
        return found

    def repair(self) -> None:
        """Wait for a master, restart the dead servers as its replicas, and return once they follow it."""
        self._wait("the Sentinels promote no replica", lambda: len(self.masters()) == 1)
        for master in self.masters()[:1]:
            for server in self.servers:
                if not self.processes[server].alive:
                    self._start_server(server, master)
        self._wait("the replicas do not follow the master", lambda: any(map(_is_replicated, self.masters())))

    def log_file(self, address: Address) -> Path:
        return self._folder_of(address) / "redis.log"

    def _start_server(self, address: Address, master: Address | None) -> None:
        follow = ["--replicaof", master.host, str(master.port)] if master else []
        self._start(
            address, [*store_programs.redis_command(address), "--repl-diskless-sync-delay", "0", *follow]
        )

    def _start_sentinel(self, address: Address, master: Address, down_after: float) -> None:
        settings = self._folder_of(address) / "sentinel.conf"
        settings.write_text(
            f"bind {address.host}\n"
            f"port {address.port}\n"
            f"sentinel monitor {MASTER_NAME} {master.host} {master.port} {SENTINELS // 2 + 1}\n"
            f"sentinel down-after-milliseconds {MASTER_NAME} {down_after * 1000:.0f}\n"
            f"sentinel failover-timeout {MASTER_NAME} {_FAILOVER_TIMEOUT_SECONDS * 1000:.0f}\n"
        )
        self._start(address, [store_programs.redis_program(), str(settings), "--sentinel"])

    def _start(self, address: Address, command: list[str]) -> None:
        pid = self._reaper.start(command, self._folder_of(address), self.log_file(address))
        self.processes[address] = Process.of(pid)

    def _folder_of(self, address: Address) -> Path:
        (folder := self._folder / str(address.port)).mkdir(parents=True, exist_ok=True)
        return folder

    def _wait(self, problem: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _READY_SECONDS
        while time.monotonic() < deadline:
            with suppress(redis.RedisError):
                if condition():
                    return
            time.sleep(0.05)
        for address, process in self.processes.items():
            if not process.alive:
                last = self.log_file(address).read_text(errors="replace").strip().rpartition("\n")[2]
                problem += f"; {address} has ended, and its last words were: {last}"
        raise SetupError(f"after {_READY_SECONDS:g} s, {problem}")


def ask(address: Address, *words: object) -> Any:
    """Send one command to a server or a Sentinel, on a new connection, and return its reply as text."""
    once = Retry(NoBackoff(), 0)
    with redis.Redis(
        *address, socket_timeout=_TIMEOUT, decode_responses=True, protocol=2, retry=once
    ) as peer:
        return peer.execute_command(*words)


def _is_replicated(master: Address) -> bool:
    """Return whether every replica has acknowledged a part of the master's stream."""
    # A replica that has had nothing to acknowledge cannot be told from one that is still loading.
    ask(master, "PUBLISH", MASTER_NAME, "")
    replicas = ask(master, "ROLE")[2]
    return len(replicas) == REPLICAS and all(int(offset) > 0 for _, _, offset in replicas)


def _is_ready(sentinel: Address) -> bool:
    """Return whether the Sentinel is connected to every replica and to the other Sentinels."""
    peers = [
        peer for kind in ("REPLICAS", "SENTINELS") for peer in ask(sentinel, "SENTINEL", kind, MASTER_NAME)
    ]
    flags = sorted(peer[peer.index("flags") + 1] for peer in peers)
    return flags == ["sentinel"] * (SENTINELS - 1) + ["slave"] * REPLICAS
