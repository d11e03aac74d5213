"""Thrift frames that are nearly right: a handler sees values of the declared types, or nothing."""

import dataclasses
from collections import Counter

from pydantic import TypeAdapter

from distcache.control import growth, plan
from distcache.core import topology
from distcache.core.protocol import services
from distcache.core.protocol.messages import (
    AgentConfig,
    Batch,
    CacheId,
    DirectoryEntry,
    Item,
    Migration,
    ShimConfig,
    Target,
)
from distcache.core.runtime import tcp, thrift_codec, thrift_idl
from support import labs
from support.calls import in_loop
from support.fuzzing import blaming, cases, mutate

*_, AGENT, SHIM = (
    order.config for order in plan.plan(growth.initial_state("ours", topology.parse(labs.TINY)))
)
AGENT = dataclasses.replace(AGENT, server_buckets=[0, 0], spine_buckets=[1])
SHIM = dataclasses.replace(SHIM, buckets=[1, 2], migration=Migration(1, 2, [Target("a:1", [2])]))
CALLS = [
    ("Agent", "configure", (AGENT,), tuple[AgentConfig]),
    ("Agent", "holds", ([b"a", b"\xff"],), tuple[list[bytes]]),
    ("Shim", "configure", (SHIM,), tuple[ShimConfig]),
    (
        "Shim",
        "hold",
        (CacheId(1, 2), 128, [DirectoryEntry(bytes(16), 3)], True),
        tuple[CacheId, int, list[DirectoryEntry], bool],
    ),
    ("Shim", "inherit", (Batch("s", 1, [Item(b"k", b"v", 0), Item(b"l", None, 9)]),), tuple[Batch]),
    ("Controller", "set_drained", ("spine", True), tuple[str, bool]),
]


class Handler:
    heard = None

    def __getattr__(self, _):
        async def hear(*arguments):
            self.heard = arguments

        return hear


@in_loop
async def test_calls():
    seen = Counter()
    adapters = {kinds: TypeAdapter(kinds) for *_, kinds in CALLS}
    for rng in cases(8000):
        service, method, arguments, kinds = rng.choice(CALLS)
        struct = f"{service}.{method}_args"
        values = dict(
            zip((field[0] for field in thrift_idl.STRUCTS[struct].values()), arguments, strict=True)
        )
        frame = mutate(
            rng, thrift_codec.encode(struct, values, thrift_codec.MessageHeader(method, thrift_codec.CALL, 1))
        )
        handler = Handler()
        with blaming(frame):
            try:
                answer = await tcp.answer(getattr(services, service.upper()), handler, {}, frame)
            except thrift_codec.MalformedError:
                assert handler.heard is None
                seen["refused"] += 1
                continue
            heading = thrift_codec.Reader(answer[4:]).header()
            seen[heading.kind] += 1
            if heading.method == method:
                # Serializing checks each field's type, where validating would trust an instance.
                adapters[kinds].dump_python(handler.heard, warnings="error")
    assert len(seen) == 3


def test_what_decodes_encodes_to_the_same():
    decoded = 0
    for rng in cases(3000):
        config = rng.choice((AGENT, SHIM))
        data = mutate(rng, thrift_codec.pack(config))
        with blaming(data):
            try:
                value = thrift_codec.unpack(type(config), data)
            except thrift_codec.MalformedError:
                continue
            assert thrift_codec.unpack(type(config), thrift_codec.pack(value)) == value
            decoded += 1
    assert decoded
