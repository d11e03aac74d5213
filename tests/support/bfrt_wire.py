"""A bare BF Runtime client, which sends whatever it is given."""

from __future__ import annotations

import queue
from typing import Any

import grpc

from distcache.tofino.bfrt import codec, messages
from distcache.tofino.bfrt.schema import parse_schema
from distcache.tofino.driver import ALL_PIPES, Entry
from support.bfrt_bench import PROGRAM, TIMEOUT, Bench


class Wire:
    """One client of a bench's server, which makes raw RPCs without a driver's checks."""

    def __init__(self, bench: Bench, client_id: int = 1) -> None:
        self.client_id = client_id
        self.outbox: queue.Queue[Any] = queue.Queue()
        self._channel = grpc.insecure_channel(bench.server.address, [("grpc.enable_http_proxy", 0)])
        bench.callback(self.vanish)
        config = self._rpc("unary_unary", "GetForwardingPipelineConfig", messages.GetConfigResponse)(
            messages.GetConfigRequest(), TIMEOUT
        )
        self.schema = parse_schema(config.config[0].bfruntime_info, config.non_p4_config.bfruntime_info)

    def _rpc(self, arity: str, name: str, response: Any) -> Any:
        path = f"/{messages.SERVICE}/{name}"
        return getattr(self._channel, arity)(path, lambda one: one.SerializeToString(), response.FromString)

    def vanish(self) -> None:
        self._channel.close()
        self.outbox.put(None)

    def subscribe(self, digests: bool = True) -> Any:
        """Subscribe, and return the stream after the answer to the subscription."""
        subscribe = {"notifications": {"enable_learn_notifications": digests}}
        self.outbox.put(messages.StreamMessageRequest(client_id=self.client_id, subscribe=subscribe))
        rpc = self._rpc("stream_stream", "StreamChannel", messages.StreamMessageResponse)
        self.stream = rpc(iter(self.outbox.get, None), TIMEOUT)
        assert next(self.stream).subscribe.HasField("status")
        return self.stream

    def bind(self, names: tuple[str, ...] = (PROGRAM,), **fields: Any) -> None:
        programs = [{"p4_name": name} for name in names]
        request = messages.SetConfigRequest(client_id=self.client_id, config=programs, **fields)
        self._rpc("unary_unary", "SetForwardingPipelineConfig", messages.SetConfigResponse)(request, TIMEOUT)

    def entity(self, table: str, entry: Entry | None = None, **fields: Any) -> Any:
        """An Entity that holds a TableEntry, with any further fields of that message."""
        found = self.schema.tables.named(table)
        entity = messages.ReadRequest().entities.add(table_entry={"table_id": found.id, **fields})
        if entry is not None:
            codec.encode_key(found, entry.key, entity.table_entry.key)
            codec.encode_data(found, entry.action, entry.data, entity.table_entry.data)
        return entity

    def _common(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {"client_id": self.client_id, "target": {"pipe_id": ALL_PIPES}, "p4_name": PROGRAM, **fields}

    def write(self, *updates: tuple[int, Any], metadata: Any = None, **fields: Any) -> Any:
        listed = [{"type": kind, "entity": entity} for kind, entity in updates]
        request = messages.WriteRequest(updates=listed, **self._common(fields))
        return self._rpc("unary_unary", "Write", messages.WriteResponse)(request, TIMEOUT, metadata)

    def read(self, *entities: Any, metadata: Any = None, **fields: Any) -> Any:
        request = messages.ReadRequest(entities=entities, **self._common(fields))
        return self._rpc("unary_stream", "Read", messages.ReadResponse)(request, TIMEOUT, metadata)

    def entries(self, entity: Any, **fields: Any) -> list[Entry]:
        table = self.schema.tables.with_id(entity.table_entry.table_id)
        (response,) = self.read(entity, **fields)
        return [codec.decode_entry(table, one.table_entry, was_read=True) for one in response.entities]


def outcome(call: Any) -> str | list[str]:
    """The name of the status of a call, or of each item that its details list."""
    try:
        call()
    except grpc.RpcError as error:
        details = dict(error.trailing_metadata()).get(messages.DETAILS_KEY)
        if details is None:
            return str(error.code().name)
        assert error.code() is grpc.StatusCode.UNKNOWN
        names = {status.value[0]: status.name for status in grpc.StatusCode}
        items = messages.Status.FromString(details).details
        return [names[messages.Error.FromString(item.value).canonical_code] for item in items]
    return "OK"
