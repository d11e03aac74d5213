"""The default driver. It speaks BF Runtime itself, and needs only grpcio and protobuf."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from typing import Any

from distcache.tofino.bfrt import codec, columns, messages
from distcache.tofino.bfrt.base import BaseDriver, Write
from distcache.tofino.bfrt.link import Link, Step
from distcache.tofino.bfrt.losses import Loss
from distcache.tofino.bfrt.messages import Message, UpdateType
from distcache.tofino.bfrt.schema import Table
from distcache.tofino.driver import ALL_PIPES, Entry, Key, Op

_UPDATE_TYPES = {
    Op.INSERT: UpdateType.INSERT,
    Op.MODIFY: UpdateType.MODIFY,
    Op.UPSERT: UpdateType.INSERT_OR_MODIFY,
    Op.DELETE: UpdateType.DELETE,
    Op.SET_DEFAULT: UpdateType.MODIFY,
}


class GrpcDriver(BaseDriver):
    """A `Driver` that builds its own protobuf messages, and receives digests on a background thread."""

    def __init__(self, address: str, device: int, timeout: float, binds: bool = True) -> None:
        self._binds = binds
        self._link = link = Link(address, device, timeout)
        channel = link.channel
        self._write_rpc = _method(channel.unary_unary, "Write", messages.WriteResponse)
        self._read_rpc = _method(channel.unary_stream, "Read", messages.ReadResponse)
        self._answered = threading.Event()
        self._closing = threading.Event()
        stream = _method(channel.stream_stream, "StreamChannel", messages.StreamMessageResponse)
        self._reader = threading.Thread(
            target=self._follow, args=(stream(self._requests()),), name=f"bfrt stream {address}", daemon=True
        )
        self._reader.start()
        try:
            if not self._answered.wait(timeout):
                raise link.lost(Loss.SILENT)
            super().__init__(*link.choose_program(self._get_config()), link.inbox)
            if binds:
                self._bind()
        except BaseException:
            self._hang_up(0)
            raise

    def close(self) -> None:
        self._hang_up(self._link.timeout if self._link.is_up() else 0)

    def _hang_up(self, timeout: float) -> None:
        """Close the connection, waiting up to `timeout` seconds for the switch to end the stream.

        The switch ends it after releasing the binding, so the next client can then bind at once.
        """
        self._link.lost(Loss.CLOSED)
        self._closing.set()
        self._reader.join(timeout)
        self._link.channel.close()
        self._reader.join(self._link.timeout)

    def _requests(self) -> Iterator[Message]:
        request = messages.StreamMessageRequest(client_id=self._link.client_id)
        request.subscribe.device_id = self._link.device
        request.subscribe.notifications.enable_learn_notifications = self._binds
        yield request
        self._closing.wait()

    def _follow(self, stream: Iterator[Message]) -> None:
        try:
            for _ in self._link.follow(stream, self._on_digest):
                self._answered.set()
        finally:
            self._answered.set()

    def _on_digest(self, message: Message) -> None:
        self._inbox.put(codec.decode_digests(self._schema.digests.with_id(message.digest_id), message))

    def _get_config(self) -> Message:
        link = self._link
        get = _method(link.channel.unary_unary, "GetForwardingPipelineConfig", messages.GetConfigResponse)
        with link.call(Step.GET_CONFIG):
            return get(
                messages.GetConfigRequest(device_id=link.device, client_id=link.client_id), link.timeout
            )

    def _bind(self) -> None:
        link = self._link
        request = messages.SetConfigRequest(
            device_id=link.device, client_id=link.client_id, action=messages.BIND
        )
        request.config.add(p4_name=self.program)
        bind = _method(link.channel.unary_unary, "SetForwardingPipelineConfig", messages.SetConfigResponse)
        with link.call(Step.BIND):
            bind(request, link.timeout)

    def _request(self, kind: Any, pipe: int = ALL_PIPES) -> Message:
        # A bound client leaves `p4_name` out, so that a switch that has restarted refuses the request.
        request = kind(client_id=self._link.client_id, p4_name="" if self._binds else self.program)
        target = request.target
        target.device_id, target.pipe_id = self._link.device, pipe
        target.direction, target.prsr_id = messages.BOTH_DIRECTIONS, messages.ALL_PARSERS
        return request

    def _write(self, writes: Sequence[Write], pipe: int) -> None:
        request = self._request(messages.WriteRequest, pipe)
        for write in writes:
            out = request.updates.add(type=_UPDATE_TYPES[write.op]).entity.table_entry
            out.table_id = write.table.id
            if write.op is Op.SET_DEFAULT:
                out.is_default_entry = True
            else:
                codec.encode_key(write.table, write.entry.key, out.key)
            if write.op is not Op.DELETE:
                codec.encode_data(write.table, write.entry.action, write.entry.data, out.data)
            if write.sets_counters:
                out.table_flags.reset_stats = True
        self._call_write(request)

    def _sync(self, table: Table, operation: str) -> None:
        request = self._request(messages.WriteRequest)
        out = request.updates.add(type=UpdateType.INSERT).entity.table_operation
        out.table_id, out.table_operations_type = table.id, operation
        self._call_write(request, self._link.sync_metadata())

    def _clear(self, table: Table) -> None:
        request = self._request(messages.WriteRequest)
        request.updates.add(type=UpdateType.DELETE).entity.table_entry.table_id = table.id
        self._call_write(request)

    def _call_write(self, request: Message, metadata: Any = None) -> None:
        with self._link.call():
            self._write_rpc(request, self._link.timeout, metadata)

    def _read(self, table: Table, keys: Sequence[Key] | None, pipe: int, from_hw: bool) -> list[Entry]:
        request = self._request(messages.ReadRequest, pipe)
        is_array = table.type in columns.ARRAY_TYPES
        for position, key in enumerate([{}] if keys is None else keys):
            if position == 1 and keys and is_array and columns.extend(request, [_indexes(keys[1:])]):
                break
            out = request.entities.add().table_entry
            out.table_id, out.table_flags.from_hw = table.id, from_hw
            codec.encode_key(table, key, out.key)
        entries = []
        for response in self._call_read(request, self._link.scan_timeout(table) if keys is None else None):
            numbers = columns.split(response) if is_array else None
            if numbers is None:
                entries += _entries(table, response, default=False)
            else:
                entries += codec.decode_cells(table, response.entities[0].table_entry, numbers)
        return entries

    def _read_default(self, table: Table, from_hw: bool) -> list[Entry]:
        request = self._request(messages.ReadRequest)
        out = request.entities.add().table_entry
        out.table_id, out.is_default_entry, out.table_flags.from_hw = table.id, True, from_hw
        return [entry for one in self._call_read(request) for entry in _entries(table, one, default=True)]

    def _call_read(self, request: Message, timeout: float | None = None) -> list[Message]:
        with self._link.call():
            return list(self._read_rpc(request, timeout or self._link.timeout))


def _indexes(keys: Sequence[Key]) -> list[Any]:
    return [index for key in keys for index in key.values()]


def _entries(table: Table, response: Message, *, default: bool) -> list[Entry]:
    found = (entity.table_entry for entity in response.entities)
    return [codec.decode_entry(table, one, was_read=True) for one in found if one.is_default_entry == default]


def _method(arity: Any, name: str, response: Any) -> Any:
    return arity(
        f"/{messages.SERVICE}/{name}", lambda request: request.SerializeToString(), response.FromString
    )
