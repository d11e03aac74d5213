"""A driver that calls a software switch directly, for tests and virtual time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from distcache.tofino.bfrt.base import BaseDriver, Write
from distcache.tofino.bfrt.inbox import Inbox
from distcache.tofino.bfrt.losses import Loss
from distcache.tofino.bfrt.schema import Table
from distcache.tofino.bfrt.status import RefusedError
from distcache.tofino.driver import ALL_PIPES, BatchError, Digest, DisconnectedError, Entry, Key
from distcache.tofino.soft.bfrt.device import Device
from distcache.tofino.soft.errors import SwitchDownError
from distcache.tofino.soft.switch import Switch

T = TypeVar("T")

_client_ids = itertools.count(1 << 32)  # Beyond those of the wire.


class LocalDriver(BaseDriver):
    """A `Driver` for a software switch in this process. It binds to the program as any client does.

    It has no thread, so `digests(0)` returns every digest that packets have caused so far.
    """

    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self._name = f"switch {switch.name}"
        self._client_id = next(_client_ids)
        try:
            self._device = Device.of(switch)
            self._device.bind(self._client_id, wants_digests=True)
        except SwitchDownError:
            raise DisconnectedError(Loss.UNREACHABLE.of(self._name)) from None
        except RefusedError:
            raise DisconnectedError(Loss.TAKEN.of(self._name)) from None
        super().__init__(self._device.program, self._device.schema, Inbox())

    def close(self) -> None:
        self._inbox.end(Loss.CLOSED.of(self._name))
        self._device.release(self._client_id)

    def digests(self, timeout: float) -> list[Digest]:
        with self._connected():
            self._inbox.put(self._switch.wait_digests(timeout))
        return self._inbox.take(0)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        self._inbox.check()
        try:
            self._device.check_up()
            yield
        except SwitchDownError:
            raise self._inbox.end(Loss.DROPPED.of(self._name)) from None

    def _run(self, step: Callable[[T], object], items: Iterable[T]) -> None:
        with self._connected():
            failures = self._device.run_batch(step, items)
        if failures:
            raise BatchError(failures)

    def _write(self, writes: Sequence[Write], pipe: int) -> None:
        self._run(
            lambda one: self._device.write(one.op, one.table, one.entry, pipe, one.sets_counters), writes
        )

    def _sync(self, table: Table, operation: str) -> None:
        self._run(self._device.behaviour(table, ALL_PIPES).sync, [operation])

    def _clear(self, table: Table) -> None:
        self._run(self._device.behaviour(table, ALL_PIPES).clear, [ALL_PIPES])

    def _read(self, table: Table, keys: Sequence[Key] | None, pipe: int, from_hw: bool) -> list[Entry]:
        entries: list[Entry] = []

        def step(key: Key | None) -> None:
            behaviour = self._device.behaviour(table, pipe)
            entries.extend(
                behaviour.scan(pipe, from_hw) if key is None else [behaviour.get(key, pipe, from_hw)]
            )

        self._run(step, [None] if keys is None else keys)
        return entries

    def _read_default(self, table: Table, from_hw: bool) -> list[Entry]:
        found: list[Entry | None] = []
        self._run(lambda one: found.append(one.default(from_hw)), [self._device.behaviour(table, ALL_PIPES)])
        return [entry for entry in found if entry is not None]
