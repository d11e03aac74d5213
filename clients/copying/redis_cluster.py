"""Finds the masters of a Redis Cluster, and notices when their slots move.

An import is complete if the masters' slots cover the key space, and each master keeps its slots while it
is read. Only a master's word about itself counts, since what it has heard of the others may be out of date.
"""

from __future__ import annotations

from dataclasses import dataclass

from distcache.clients.copying.databases import RESUMES
from distcache.clients.copying.redis_server import Endpoint, RedisServer, connected
from distcache.core.errors import UnavailableError

SLOTS = 16384
_REMEDY = f"when `redis-cli --cluster check` passes, {RESUMES}"


@dataclass(frozen=True)
class Ownership:
    """The slots of a master. Its epoch rises when it gains one, so even a slot that came back shows."""

    epoch: int
    # As `CLUSTER NODES` writes them, such as `0-5460`.
    ranges: tuple[str, ...]

    @property
    def slots(self) -> list[int]:
        bounds = (text.split("-") for text in self.ranges)
        return [slot for ends in bounds for slot in range(int(ends[0]), int(ends[-1]) + 1)]

    def __str__(self) -> str:
        return f"slots {','.join(self.ranges)} in epoch {self.epoch}"


@dataclass(frozen=True)
class _Member:
    """A line of `CLUSTER NODES`."""

    address: str
    flags: list[str]
    ownership: Ownership
    # It is sending or receiving the keys of a slot. Only a member's line about itself says so.
    migrating: bool

    @classmethod
    def parse(cls, line: str) -> _Member:
        _, address, flags, _, _, _, epoch, _, *slots = line.split()
        settled = tuple(text for text in slots if not text.startswith("["))
        return cls(address, flags.split(","), Ownership(int(epoch), settled), len(settled) < len(slots))

    def endpoint(self, seed: Endpoint) -> Endpoint:
        if "myself" in self.flags:
            return seed
        # The form is IP:PORT@BUS_PORT[,HOSTNAME[,...]]. A certificate is likelier to hold the host name.
        numeric, hostname, *_ = f"{self.address},".split(",")
        ip, _, port = numeric.partition("@")[0].rpartition(":")
        return seed.peer(hostname if hostname and seed.uses_tls else ip, int(port))


async def announced_masters(seed: RedisServer) -> list[tuple[Endpoint, Ownership]]:
    """Return the masters that have slots, as this member has heard of them."""
    return [
        (member.endpoint(seed.endpoint), member.ownership)
        for member in await _members(seed)
        if "master" in member.flags and member.ownership.ranges
    ]


async def masters(seed: RedisServer) -> list[tuple[Endpoint, Ownership]]:
    """Return the masters in the order of their slots. All must answer, and have every slot between them."""
    found = []
    for endpoint, _ in await announced_masters(seed):
        async with connected(endpoint) as master:
            found.append((endpoint, await _ownership(master)))
    slots = sorted(slot for _, ownership in found for slot in ownership.slots)
    if slots != list(range(SLOTS)):
        missing = SLOTS - len(set(slots))
        fault = f"no master has {missing:,} of its slots" if missing else "two masters claim the same slot"
        raise UnavailableError(f"cannot read all of the Redis Cluster: {fault}; {_REMEDY}")
    return sorted(found, key=lambda master: master[1].slots[:1])


async def check_unchanged(master: RedisServer, before: Ownership) -> None:
    """Raise if the master's slots differ from `before`, or one of them is moving."""
    if await _ownership(master) != before:
        raise UnavailableError(
            f"the slots of {master.endpoint.name} have changed meanwhile, so keys may be missing; {_REMEDY}"
        )


async def _members(source: RedisServer) -> list[_Member]:
    return [_Member.parse(line) for line in (await source.call("CLUSTER", "NODES")).decode().splitlines()]


async def _ownership(master: RedisServer) -> Ownership:
    itself = next(member for member in await _members(master) if "myself" in member.flags)
    if itself.migrating:
        raise UnavailableError(
            f"a slot is moving to or from {master.endpoint.name}, so keys could be missed; {_REMEDY}"
        )
    return itself.ownership
