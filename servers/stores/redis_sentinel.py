"""Asks Redis Sentinels where their master is, and closes the connections to a master that they replace.

Each Sentinel is polled on a connection of its own, so one that is dead or frozen delays no other. Their
events would come later: the leader of a fail-over announces it only once the replicas have followed.
"""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distcache.core.address import Address
from distcache.core.runtime import daemon
from distcache.core.urls import Sentinels
from distcache.servers.stores.redis_connection import LOST, TIMEOUT, Connection, Failure

POLL_SECONDS = 0.1
# A new connection waits this long for all Sentinels. A majority is not enough, since only the leader of a
# fail-over knows of it at first.
GRACE_SECONDS = 0.15
# A Sentinel reaches these states only once it may replace the master, and leaves them at the promotion.
_PROMOTING = (b"select_slave", b"send_slaveof_noone", b"wait_promotion")

# Connects a connection to an address.
Dial = Callable[[Connection, Address], Awaitable[None]]


class View(NamedTuple):
    """What one Sentinel says of the master."""

    master: Address
    # The config epoch, which rises with each fail-over.
    epoch: int
    # It is about to promote a replica, so whatever the master takes from now on would be lost.
    is_promoting: bool = False


def choose(views: Iterable[View], sentinels: int, known: View | None) -> View | None:
    """Return the view to act on, given those of the Sentinels that answer and the one that was chosen last.

    The highest epoch wins. Only a majority can lower it, as happens when the Sentinels are set up anew.
    """
    views = list(views)
    if not views:
        return None
    epoch = max(view.epoch for view in views)
    if known is not None and epoch < known.epoch and 2 * len(views) <= sentinels:
        return known._replace(is_promoting=False)
    newest = [view for view in views if view.epoch == epoch]
    votes = Counter(view.master for view in newest)
    master = max(votes, key=lambda address: (votes[address], known is not None and address == known.master))
    return View(master, epoch, any(view.is_promoting for view in newest))


@dataclass
class _Polling:
    """One stretch of polling. It lasts for as long as some connection follows the master."""

    # Each Sentinel's latest view, or why it has none.
    views: dict[Address, View] = field(default_factory=dict)
    problems: dict[Address, str] = field(default_factory=dict)
    # The master of each connection, which is None until that is chosen.
    followers: dict[Connection, Address | None] = field(default_factory=dict)
    tasks: list[asyncio.Task[None]] = field(default_factory=list)
    is_ready: asyncio.Event = field(default_factory=asyncio.Event)
    began: float = field(default_factory=daemon.now)


class MasterTracker:
    """Follows one master through its fail-overs, for any number of connections."""

    def __init__(self, sentinels: Sentinels, dial: Dial) -> None:
        self._sentinels = sentinels
        self._dial = dial
        self._known: View | None = None
        self._polling: _Polling | None = None

    @asynccontextmanager
    async def following(self, connection: Connection) -> AsyncIterator[Address]:
        """Yield the master's address, and close the connection once that is no longer the master.

        Raises ConnectionError if there is no master to connect to. An open connection outlasts the Sentinels.
        """
        polling = self._polling = self._polling or self._start()
        polling.followers[connection] = None
        try:
            await polling.is_ready.wait()
            if (view := self._decide(polling)) is None:
                raise ConnectionError(self._why_unknown(polling))
            if view.is_promoting:
                raise _replaced(view)
            polling.followers[connection] = view.master
            yield view.master
        finally:
            del polling.followers[connection]
            if not polling.followers:
                self._polling = None
                await daemon.end(polling.tasks)

    def _start(self) -> _Polling:
        polling = _Polling()
        polling.tasks = [
            asyncio.create_task(self._poll(address, polling), name=f"Sentinel {address}")
            for address in self._sentinels.addresses
        ]
        return polling

    async def _poll(self, address: Address, polling: _Polling) -> None:
        while True:
            connection = Connection(lambda _: None)
            try:
                await asyncio.wait_for(self._log_in(connection, address), TIMEOUT)
                while True:
                    polling.views[address] = await self._ask(connection)
                    self._update(polling)
                    await asyncio.sleep(POLL_SECONDS)
            # A host name that cannot be encoded raises UnicodeError.
            except (*LOST, UnicodeError) as error:
                polling.views.pop(address, None)
                polling.problems[address] = str(error) or "it does not answer"
                self._update(polling)
            finally:
                connection.close(ConnectionResetError("the connection was closed"))
            await asyncio.sleep(POLL_SECONDS)

    async def _log_in(self, connection: Connection, address: Address) -> None:
        await self._dial(connection, address)
        user, password = self._sentinels.username, self._sentinels.password
        if user or password:
            (reply,) = await connection.ask([("AUTH", user, password) if user else ("AUTH", password)])
            if isinstance(reply, Failure):
                raise ConnectionError("it refuses the login; correct sentinel_username and sentinel_password")

    async def _ask(self, connection: Connection) -> View:
        # Until a fail-over has ended, the first reply has the new epoch beside the old address.
        name = self._sentinels.master
        state, address = await connection.ask(
            [("SENTINEL", "MASTER", name), ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)]
        )
        if address is None:
            raise ConnectionError("it watches no master of that name")
        for reply in (state, address):
            if isinstance(reply, Failure):
                raise ConnectionError(_explain(reply))
        return _view(state, address)

    def _update(self, polling: _Polling) -> None:
        """Act on a Sentinel's answer, or on its failure."""
        heard = polling.views.keys() | polling.problems.keys()
        if len(heard) == len(self._sentinels.addresses) or (
            daemon.now() > polling.began + GRACE_SECONDS
            and any(map(self._is_current, polling.views.values()))
        ):
            polling.is_ready.set()
        if polling.is_ready.is_set() and (view := self._decide(polling)) is not None:
            for connection, master in polling.followers.items():
                if master is not None and (view.is_promoting or master != view.master):
                    connection.close(_replaced(view))

    def _is_current(self, view: View) -> bool:
        """Return whether the view is as new as the last one chosen, whose Sentinel may be slow to answer."""
        known = self._known
        return known is None or (view.epoch, view.is_promoting) >= (known.epoch, known.is_promoting)

    def _decide(self, polling: _Polling) -> View | None:
        view = choose(polling.views.values(), len(self._sentinels.addresses), self._known)
        self._known = view or self._known
        return view

    def _why_unknown(self, polling: _Polling) -> str:
        problems = (
            f"{address}: {polling.problems.get(address, 'it does not answer')}"
            for address in self._sentinels.addresses
        )
        return f"no Sentinel names the master ({'; '.join(problems)})"


def _view(state: Any, address: Any) -> View:
    try:
        fields = dict(zip(state[::2], state[1::2], strict=True))
        is_forced = b"force_failover" in fields[b"flags"].split(b",")
        stage = fields.get(b"failover-state")
        return View(
            Address(address[0].decode(), int(address[1])),
            int(fields[b"config-epoch"]),
            # `SENTINEL FAILOVER` needs no election, so its first state already leads to a promotion.
            stage in _PROMOTING or (is_forced and stage == b"wait_start"),
        )
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ConnectionError("it does not answer as a Sentinel does") from None


def _explain(failure: Failure) -> str:
    if failure.code == "NOAUTH":
        return "it requires a login; add the option sentinel_password"
    if failure.reason.startswith("ERR unknown command"):
        return "it is a Redis, and not a Sentinel"
    return failure.reason


def _replaced(view: View) -> ConnectionResetError:
    if view.is_promoting:
        return ConnectionResetError(f"a Sentinel is replacing the master at {view.master}")
    return ConnectionResetError(f"the master has moved to {view.master}")
