"""The leader lease and the state of replicated controllers, kept in etcd.

PREFIX/leader exists while its leader renews a lease. PREFIX/state is the state file's content, gzipped,
since etcd takes 1.5 MiB at most; it is written only by a transaction that finds the writer's own name in
PREFIX/leader. So safety rests on no clock. PREFIX/candidates, if it exists, names the replicas that may lead.
"""

from __future__ import annotations

import asyncio
import base64
import gzip
import io
import json
import logging
import zlib
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from typing import Any

from distcache.control import lease
from distcache.control.etcd_gateway import Gateway, encode
from distcache.control.lease import DeposedError
from distcache.control.mirror import Mirror
from distcache.control.state import FORMAT_VERSION, State
from distcache.core import files
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.runtime import daemon

log = logging.getLogger(__name__)

# etcd looks for expired leases twice a second, so a dead leader is replaced within LEASE + 0.5 + POLL.
LEASE_SECONDS = 3
RENEW_SECONDS = 0.5
POLL_SECONDS = 0.25
_CANDIDATES_VERSION = 1


class EtcdLease:
    """The `LeaderLease` of one replica among several."""

    def __init__(self, gateway: Gateway, prefix: str, mirror: Mirror, name: str) -> None:
        self._etcd = gateway
        self._prefix = prefix.rstrip("/")
        self._leader_key = encode(f"{self._prefix}/leader")
        self._state_key = encode(f"{self._prefix}/state")
        self._candidates_key = encode(f"{self._prefix}/candidates")
        self._mirror = mirror
        self._name = name
        # The last lease granted, until it is known to be gone.
        self._lease: str | None = None
        self._renewed = 0.0
        self._confirmed = 0.0
        # What PREFIX/leader holds while this replica may save. No two terms have the same.
        self._leader_value: str | None = None
        self._has_led = False

    @asynccontextmanager
    async def taken(self) -> AsyncIterator[State | None]:
        with self._mirror.claimed():
            # A damaged file is better found now than when the leader dies.
            lease.load(self._mirror.path)
            async with self._etcd.opened():
                try:
                    yield self._newest(await self._campaign())
                finally:
                    self._leader_value = None
                    with suppress(UnavailableError):
                        await self._revoke()

    async def save(self, state: State) -> None:
        # No other save may start until the outcome is known, or this one could land after a later one.
        leader_value, self._leader_value = self._leader_value, None
        if leader_value is None:
            raise DeposedError("this controller has stepped down")
        value = gzip.compress(json.dumps({"version": FORMAT_VERSION, **state.encode()}).encode(), 1)
        request = {
            "compare": [
                {"key": self._leader_key, "target": "VALUE", "result": "EQUAL", "value": leader_value}
            ],
            "success": [{"request_put": {"key": self._state_key, "value": encode(value)}}],
        }
        lease = self._lease
        try:
            answer = await self._etcd.call("kv/txn", request, repeatable=False, seconds=LEASE_SECONDS)
        except UnavailableError as error:
            raise DeposedError(f"etcd did not confirm epoch {state.epoch}: {error}") from None
        if not answer.get("succeeded") or lease != self._lease:
            raise DeposedError("its lease in etcd has ended")
        self._leader_value = leader_value
        self._mirror.write(state)

    async def keep(self) -> None:
        async with daemon.Tasks() as tasks:
            tasks.spawn("renewals", self._renew())
            tasks.spawn("expiry", self._expire())
            await tasks.watch()

    def confirmed_at(self) -> float:
        return self._confirmed

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(RENEW_SECONDS)
            self._mirror.catch_up()
            asked = daemon.now()
            with suppress(UnavailableError):
                if not int((await self._etcd.call("lease/keepalive", {"ID": self._lease})).get("TTL", 0)):
                    raise DeposedError("its lease in etcd has ended")
                self._renewed = asked
                # An operator may have deleted the key, which leaves the lease alive.
                if await self._leader() != self._identity():
                    raise DeposedError(f"{self._prefix}/leader in etcd no longer names it")
                self._confirmed = asked

    async def _expire(self) -> None:
        while (left := self._renewed + LEASE_SECONDS - daemon.now()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(left)
        raise DeposedError(f"its lease in etcd was not renewed for {LEASE_SECONDS} s")

    async def _campaign(self) -> bytes | None:
        """Wait to be the leader, and return the stored state."""
        if self._has_led:
            # The others get the first try, and a save that always fails makes no busy loop.
            await asyncio.sleep(2 * POLL_SECONDS)
        logged = None
        while True:
            try:
                await self._revoke()
                if (leader := await self._leader()) is None and not await self._is_candidate():
                    if logged != self._candidates_key:
                        log.warning("may not lead: a deployment has left this replica out; deploy again")
                    logged = self._candidates_key
                elif leader is None and (won := await self._try_to_lead()) is not None:
                    self._has_led = True
                    log.info("elected the leader")
                    return _value(won)
                if leader not in (None, logged):
                    log.info("standing by: the leader is %s", logged := leader)
            except UnavailableError as error:
                if logged != "":
                    log.warning("cannot lead until etcd answers: %s", error)
                logged = ""
            await asyncio.sleep(POLL_SECONDS)

    async def _is_candidate(self) -> bool:
        if (value := _value(await self._etcd.call("kv/range", {"key": self._candidates_key}))) is None:
            return True
        with suppress(ValueError, KeyError, TypeError):
            if (fields := json.loads(value))["version"] == _CANDIDATES_VERSION:
                return self._name in fields["names"]
        raise ConfigError(f"{self._prefix}/candidates in etcd: is damaged or of a later release; delete it")

    async def _try_to_lead(self) -> dict[str, Any] | None:
        """Take the lease and read the state in one transaction. Return None if another replica was faster."""
        self._renewed = self._confirmed = daemon.now()
        self._lease = (await self._etcd.call("lease/grant", {"TTL": LEASE_SECONDS}))["ID"]
        leader_value = encode(self._identity())
        request = {
            "compare": [
                {"key": self._leader_key, "target": "CREATE", "result": "EQUAL", "create_revision": 0}
            ],
            "success": [
                {"request_put": {"key": self._leader_key, "value": leader_value, "lease": self._lease}},
                {"request_range": {"key": self._state_key}},
            ],
        }
        answer = await self._etcd.call("kv/txn", request)
        if not answer.get("succeeded"):
            return None
        self._leader_value = leader_value
        return dict(answer["responses"][1]["response_range"])

    def _identity(self) -> str:
        return f"{self._name} (lease {int(self._lease or 0):x})"

    async def _leader(self) -> str | None:
        value = _value(await self._etcd.call("kv/range", {"key": self._leader_key}))
        return None if value is None else value.decode(errors="replace")

    async def _revoke(self) -> None:
        if self._lease is not None:
            await self._etcd.call("lease/revoke", {"ID": self._lease})
            self._lease = None

    def _newest(self, value: bytes | None) -> State | None:
        """Return the newer of etcd's state and the file's.

        The file is ahead if etcd is new or was restored from a backup, or if a controller ran without it.
        """
        where = f"{self._prefix}/state in etcd"
        stored = None if value is None else _decode(value, where)
        copy = lease.load(self._mirror.path)
        if stored and copy and stored.cluster != copy.cluster:
            raise ConfigError(
                f"{where} and {self._mirror.path} belong to different clusters; "
                "choose another --etcd-prefix, or remove the one that is wrong"
            )
        if copy and (stored is None or copy.epoch > stored.epoch):
            log.info("going on from epoch %d in %s, which etcd lacks", copy.epoch, self._mirror.path)
            return copy
        return stored


async def set_candidates(gateway: Gateway, prefix: str, names: Collection[str]) -> None:
    """Let only the replicas of these names lead, and depose any other.

    A replica that has missed a change of the topology would put its own, older one in force again.
    """
    value = json.dumps({"version": _CANDIDATES_VERSION, "names": sorted(names)})
    leader_key = encode(f"{prefix}/leader")
    async with gateway.opened():
        await gateway.call("kv/put", {"key": encode(f"{prefix}/candidates"), "value": encode(value)})
        leader = _value(await gateway.call("kv/range", {"key": leader_key}))
        if leader is not None and leader.decode(errors="replace").partition(" ")[0] not in names:
            await gateway.call("kv/deleterange", {"key": leader_key})


def _value(answer: dict[str, Any]) -> bytes | None:
    return base64.b64decode(answer["kvs"][0].get("value", "")) if answer.get("kvs") else None


def _decode(value: bytes, where: str) -> State:
    try:
        with gzip.open(io.BytesIO(value)) as stream:
            fields = json.loads(stream.read(files.MAX_BYTES))
        if (found := fields.pop("version")) == FORMAT_VERSION:
            return State.decode(fields)
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, AttributeError):
        raise ConfigError(
            f"{where}: is damaged; delete it, and first start the last leader, whose --state file has a copy"
        ) from None
    raise ConfigError(
        f"{where}: has format {found!r} and this release reads {FORMAT_VERSION}; upgrade DistCache"
    )
