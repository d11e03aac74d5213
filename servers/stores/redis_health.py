"""Finds out whether a Redis can do all that the shim needs, without changing anything in it.

Redis checks a command in full when a transaction queues it, so the commands are queued and then discarded.
That takes a connection of its own. A user who may not run MULTI runs them instead, on keys that do not exist.
"""

from __future__ import annotations

import asyncio
import itertools
import secrets
from collections.abc import Callable, Mapping
from typing import Any

from distcache.core.protocol import wire
from distcache.core.protocol.command_specs import Handling
from distcache.core.protocol.command_table import served_by
from distcache.core.runtime import daemon
from distcache.servers.stores import records
from distcache.servers.stores.base import CHECK_SECONDS, RECONNECT_SECONDS, FaultKind, StoreFault
from distcache.servers.stores.redis_connection import LOST, Connection, Failure, RefusedCommandError
from distcache.servers.stores.redis_endpoint import Endpoint

# While all is well, only every so many checks try every command. The others try one write.
FULL_CHECK_EVERY = 5
# On a slow store they are further apart, up to so many checks, so that they take only this share of its time.
SLOW_FULL_CHECK_EVERY = 60
_SHARE_OF_TIME = 0.01

Report = Callable[[StoreFault | None], None]

_KEY = records.RECORD_PREFIX + b"check"
# In cluster mode it lies in another slot than the first.
_OTHER_KEY = _KEY + b"2"
# It stands for users' keys, which an ACL may deny while it allows ours.
_UNRESERVED_KEY = secrets.token_hex(16)
_WRITE_NOTHING = ("SET", _KEY, "", "XX")
_SERVED = {name.decode().upper(): spec for name, spec in sorted(served_by(Handling.STORE).items())}
# On Redis 6.2, a client that sends one of these gets Redis's own error.
_OPTIONAL = {name for name, spec in _SERVED.items() if spec.needs_redis_7}
_FOR_MIGRATIONS = {"SCAN": (0, "COUNT", 1), "TIME": ()}
# The arguments with which each command is tried: as few as it takes.
_TRIALS: dict[str, tuple[Any, ...]] = {
    **{name: (_KEY, *[1] * (abs(spec.arity) - 2)) for name, spec in _SERVED.items()},
    "PERSIST": (_UNRESERVED_KEY,),
    **_FOR_MIGRATIONS,
}

_CLUSTER_MODE = StoreFault(FaultKind.UNFIT, "Redis is in cluster mode; give each server a standalone Redis")
_REPLICA = StoreFault(FaultKind.REPLICA, "Redis is a read-only replica; point the shim at a master")
# By the code that starts Redis's error, the gravest first.
_BY_CODE = {
    **dict.fromkeys(("CROSSSLOT", "CLUSTERDOWN", "MOVED"), _CLUSTER_MODE),
    **dict.fromkeys(("READONLY", "MASTERDOWN"), _REPLICA),
    "MISCONF": StoreFault(
        FaultKind.UNFIT, "Redis cannot write to its disk, and refuses writes; free space there"
    ),
    "NOREPLICAS": StoreFault(
        FaultKind.UNFIT, "Redis has fewer replicas than min-replicas-to-write, and refuses writes"
    ),
}
_FULL = StoreFault(FaultKind.FULL, "Redis is at maxmemory, and refuses writes; raise it, or add a server")


async def watch(endpoint: Endpoint, report: Report, was_full: Callable[[], bool]) -> None:
    """Report the store's fault, or None, again and again.

    `was_full` returns whether a client's write was lately refused for lack of memory. A request counts
    against maxmemory itself, so Redis may refuse every large write and still take our empty one.
    """
    while True:
        try:
            async with endpoint.connected() as connection:
                await _check_while_fit(connection, report, was_full)
            await asyncio.sleep(CHECK_SECONDS)
        except RefusedCommandError as error:
            report(StoreFault(FaultKind.UNFIT, f"Redis cannot be checked: {error}"))
            await asyncio.sleep(CHECK_SECONDS)
        except LOST:
            # The shim's own connection reports a Redis that does not answer.
            await asyncio.sleep(RECONNECT_SECONDS)


async def _check_while_fit(connection: Connection, report: Report, was_full: Callable[[], bool]) -> None:
    """Return at the first fault, since that may have left the connection inside a transaction."""
    next_full, spacing = 0.0, 0.0
    for number in itertools.count():
        if number >= next_full or was_full() or await _refuses_writes(connection):
            began, is_slow = daemon.now(), spacing >= SLOW_FULL_CHECK_EVERY / 4
            report(fault := await _examine(connection, is_slow) or (_FULL if was_full() else None))
            if fault is not None:
                return
            spacing = (daemon.now() - began) / _SHARE_OF_TIME / CHECK_SECONDS
            next_full = number + min(max(spacing, FULL_CHECK_EVERY), SLOW_FULL_CHECK_EVERY)
        await asyncio.sleep(CHECK_SECONDS)


async def _examine(connection: Connection, is_slow: bool) -> StoreFault | None:
    """Try every command. A slow store gets them singly, since clients would wait behind them all."""
    script = await connection.require("SCRIPT", "LOAD", "return 1")
    role, transaction = await connection.ask([("ROLE",), ("MULTI",)])
    trials: list[tuple[Any, ...]] = [
        *((name, *words) for name, words in _TRIALS.items()),
        ("EVALSHA", script, 2, _KEY, _OTHER_KEY),
    ]
    trials.append(("DEL", _KEY) if isinstance(transaction, Failure) else ("DISCARD",))
    pipelines = [[trial] for trial in trials] if is_slow else [trials]
    answers = [reply for pipeline in pipelines for reply in await connection.ask(pipeline)]
    replies = zip(trials, answers, strict=True)
    if isinstance(role, list) and role[0] == b"slave":
        return _REPLICA
    return _diagnosis({words[0]: reply for words, reply in replies if isinstance(reply, Failure)})


async def _refuses_writes(connection: Connection) -> bool:
    (reply,) = await connection.ask([_WRITE_NOTHING])
    return isinstance(reply, Failure)


def _diagnosis(refusals: Mapping[str, Failure]) -> StoreFault | None:
    """Return the gravest fault that these refusals show. They are keyed by the command's name."""

    def refused(code: str) -> list[str]:
        return [name for name, failure in refusals.items() if failure.code == code and name not in _OPTIONAL]

    for code, fault in _BY_CODE.items():
        if refused(code):
            return fault
    # Redis has no code of its own for an unknown command.
    if unknown := [
        name for name in refused("ERR") if refusals[name].reason.startswith("ERR unknown command")
    ]:
        reason = f"Redis lacks {', '.join(unknown)}; use Redis 6.2 or later, with no command renamed"
        return StoreFault(_kind_without(unknown), reason)
    if denied := refused("NOPERM"):
        # Redis has one code for a command and for a key that are not allowed.
        if denied == ["PERSIST"] and "key" in refusals["PERSIST"].reason:
            reason = "Redis's ACL allows this user only some keys; allow ~*"
        elif any("key" in refusals[name].reason for name in denied):
            reason = f"Redis's ACL denies this user the keys under {wire.RESERVED_PREFIX.decode()}; allow ~*"
        else:
            reason = f"Redis's ACL denies this user {', '.join(denied)}; allow what docs/stores.md lists"
        return StoreFault(_kind_without(denied), reason)
    return _FULL if refused("OOM") else None


def _kind_without(names: list[str]) -> FaultKind:
    """Return the kind of fault of a Redis that does not run these commands."""
    return FaultKind.CANNOT_MIGRATE if _FOR_MIGRATIONS.keys() >= set(names) else FaultKind.UNFIT
