"""The driver behind `--driver sde`. The SDE's own `bfrt_grpc` builds its requests and parses the answers."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from distcache.tofino.bfrt.base import BaseDriver, Write
from distcache.tofino.bfrt.link import Link
from distcache.tofino.bfrt.losses import Loss
from distcache.tofino.bfrt.messages import Message
from distcache.tofino.bfrt.schema import Field, Kind, Table
from distcache.tofino.bfrt.sde_client import load_client
from distcache.tofino.bfrt.sde_stub import GuardedStub
from distcache.tofino.bfrt.values import Match
from distcache.tofino.driver import (
    ALL_PIPES,
    BatchError,
    Digest,
    Entry,
    Failure,
    Key,
    Op,
    Prefix,
    Range,
    Ternary,
    Value,
)


class SdeDriver(BaseDriver):
    """A `Driver` that calls the SDE's unmodified client, with `GuardedStub` in place of its gRPC stub."""

    def __init__(self, address: str, device: int, timeout: float) -> None:
        self._sde = sde = load_client()
        self._link = link = Link(address, device, timeout)
        self._stub = GuardedStub(sde, link, self._on_digest)
        # The channel that the client makes would obey http_proxy. It is replaced before its first use.
        self._client = client = sde.ClientInterface(address, link.client_id, device, perform_subscribe=False)
        client.channel.close()
        client.channel = link.channel
        client.stub = client.reader_writer_interface.stub = self._stub
        client.set_up_stream()
        client.is_independent = True  # Otherwise its finaliser waits, with no deadline, for the stream's end.
        try:
            only_digests = sde.Notifications(
                enable_idletimeout=False, enable_port_status_change=False, enable_selector_update_change=False
            )
            if not client.subscribe(only_digests, timeout, num_tries=1):
                raise link.lost(Loss.SILENT)
            self._info = client.bfrt_info_get()
            super().__init__(*self._stub.program, link.inbox)
            client.bind_pipeline_config(self.program)
        except BaseException:
            self._hang_up(0)
            raise

    def close(self) -> None:
        self._hang_up(self._link.timeout if self._link.is_up() else 0)

    def _hang_up(self, timeout: float) -> None:
        """Close the connection as the client's `tear_down_stream` does, but with a deadline."""
        self._link.lost(Loss.CLOSED)
        self._client.stream_out_q.put(None)
        self._client.stream_recv_thread.join(timeout)
        self._link.channel.close()
        self._client.stream_recv_thread.join(self._link.timeout)

    def _on_digest(self, message: Message) -> None:
        name = self._schema.digests.with_id(message.digest_id).name
        records = self._info.learn_from_id_get(message.digest_id).make_data_list(message)
        self._inbox.put(
            [
                Digest(name, {item.name: _number(item.val) for item in one.field_dict.values()})
                for one in records
            ]
        )

    def _write(self, writes: Sequence[Write], pipe: int) -> None:
        # One call of the client has one table, one operation and one set of flags; and one default entry.
        def call_of(write: Write) -> object:
            return (
                write.position
                if write.op is Op.SET_DEFAULT
                else (write.table.id, write.op, write.sets_counters)
            )

        failures: dict[int, Failure] = {}
        done = 0
        for _, group in groupby(writes, call_of):
            alike = list(group)
            try:
                self._write_alike(alike, self._target(pipe))
            except BatchError as error:
                failures |= {done + item: failure for item, failure in error.failures.items()}
            done += len(alike)
        if failures:
            raise BatchError(failures)

    def _write_alike(self, writes: Sequence[Write], target: Any) -> None:
        first = writes[0]
        handle = self._handle(first.table)
        if first.op is Op.SET_DEFAULT:
            handle.default_entry_set(target, self._make_data(first.table, first.entry))
            return
        keys = [self._make_key(first.table, write.entry.key) for write in writes]
        if first.op is Op.DELETE:
            handle.entry_del(target, keys)
            return
        data = [self._make_data(first.table, write.entry) for write in writes]
        if first.op is Op.INSERT:
            handle.entry_add(target, keys, data)
        elif first.op is Op.UPSERT:
            handle.entry_add_or_mod(target, keys, data)
        else:
            # Left to its defaults, the client resets the entry's counters and its time to live.
            handle.entry_mod(target, keys, data, {"reset_ttl": False, "reset_stats": first.sets_counters})

    def _sync(self, table: Table, operation: str) -> None:
        self._handle(table).operations_execute(self._target(), operation, metadata=self._link.sync_metadata())

    def _clear(self, table: Table) -> None:
        self._handle(table).entry_del(self._target())

    def _read(self, table: Table, keys: Sequence[Key] | None, pipe: int, from_hw: bool) -> list[Entry]:
        made = None if keys is None else [self._make_key(table, key) for key in keys]
        with self._stub.read_timeout(self._link.scan_timeout(table) if keys is None else self._link.timeout):
            found = self._handle(table).entry_get(self._target(pipe), made, {"from_hw": from_hw})
        return [_entry(table, key, data) for data, key in found]

    def _read_default(self, table: Table, from_hw: bool) -> list[Entry]:
        found = self._handle(table).default_entry_get(self._target(), {"from_hw": from_hw})
        return [_entry(table, None, data) for data, _ in found]

    def _handle(self, table: Table) -> Any:
        return self._info.table_from_id_get(table.id)

    def _target(self, pipe: int = ALL_PIPES) -> Any:
        return self._sde.Target(self._link.device, pipe)

    def _make_key(self, table: Table, key: Key) -> Any:
        return self._handle(table).make_key(
            [self._sde.KeyTuple(name, **_match_arguments(table.key.named(name), key[name])) for name in key]
        )

    def _make_data(self, table: Table, entry: Entry) -> Any:
        fields = table.fields(entry.action)
        items = [
            self._sde.DataTuple(name, **_value_arguments(fields.named(name), value))
            for name, value in entry.data.items()
        ]
        return self._handle(table).make_data(items, entry.action)


def _match_arguments(field: Field, value: Match) -> dict[str, Any]:
    if isinstance(value, Ternary):
        return {"value": value.value, "mask": value.mask}
    if isinstance(value, Prefix):
        return {"value": value.value, "prefix_len": value.length}
    if isinstance(value, Range):
        return {"low": value.low, "high": value.high}
    return {"value": value, "is_valid": True} if field.match == "Optional" else {"value": value}


def _value_arguments(field: Field, value: Value) -> dict[str, Any]:
    if field.kind is Kind.NUMBER and isinstance(value, int):
        return {"val": bytearray(value.to_bytes(field.size, "big"))}
    return {field.kind.value: value}


def _number(raw: bytearray) -> int:
    return int.from_bytes(raw, "big")


def _entry(table: Table, sde_key: Any, sde_data: Any) -> Entry:
    key: dict[str, Match] = {}
    for item in sde_key.field_dict.values() if sde_key is not None else ():
        field = table.key.named(item.name)
        if field.kind is Kind.STRING:
            key[field.name] = item.value.decode()
        elif field.match == "Ternary":
            key[field.name] = Ternary(_number(item.value), _number(item.mask))
        elif field.match == "LPM":
            key[field.name] = Prefix(_number(item.value), item.prefix_len)
        elif field.match == "Range":
            key[field.name] = Range(_number(item.low), _number(item.high))
        elif item.is_valid is not False:
            key[field.name] = _number(item.value)
    fields = table.fields(sde_data.action_name)
    data: dict[str, Value] = {}
    for item in sde_data.field_dict.values():
        field = fields.named(item.name)
        if field.per_pipe:
            data[field.name] = [_number(raw) for raw in item.int_arr_val]
        elif field.kind is Kind.NUMBER:
            if item.val is not None:
                data[field.name] = _number(item.val)
        elif field.kind is not Kind.OTHER and (value := getattr(item, field.kind.value)) is not None:
            data[field.name] = value
    return Entry(key, data, sde_data.action_name)
