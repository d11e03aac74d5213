"""Thrift calls over loopback TCP, the listener's limits, and the IDL's agreement with the Python types."""

import asyncio
import socket
import struct
import typing

import pytest
import thriftpy2.rpc
import thriftpy2.utils
from thriftpy2.thrift import TApplicationException, TMessageType, TType
from thriftpy2.transport import TFramedTransportFactory

from distcache.control import growth, plan
from distcache.core import topology
from distcache.core.errors import SetupError, UnavailableError
from distcache.core.protocol import services
from distcache.core.protocol.messages import DirectoryEntry, Health, RefusedError
from distcache.core.protocol.services import AGENT, CONTROLLER
from distcache.core.runtime import listener, rpc, thrift_codec, thrift_idl
from distcache.core.runtime.tcp import Tcp
from support import labs
from support.calls import free_address, in_loop, served, until

IDL = thriftpy2.load(str(thrift_idl.PATH))
CONFIG = plan.plan(growth.initial_state("ours", topology.parse(labs.TINY)))[1].config


def framed(body):
    return len(body).to_bytes(4, "big") + body


def call_of(method, fields=b"\0"):
    return framed(b"\x80\1\0\1" + framed(method) + bytes(4) + fields)


async def connected(agent, data=b""):
    reader, writer = await asyncio.open_connection(*agent.address)
    writer.write(data)
    return reader, writer


async def closed(connection):
    """Wait for the server to close the connection, and return what it sent."""
    try:
        return await connection[0].read()
    except ConnectionError:
        return b""
    finally:
        connection[1].close()


@in_loop
async def test_values_cross_unchanged():
    async with served() as agent:
        assert await agent.stub.configure(CONFIG) is None
        assert agent.heard == [CONFIG]
        assert await agent.stub.health() == Health(7, "")
        assert await agent.stub.holds([b"\xff", b"", b"text"]) == [True, False, False]
        assert await agent.stub.holds([]) == []


@in_loop
async def test_text_that_is_not_unicode_arrives_escaped():
    async with served() as agent:
        agent.purged.set()
        await agent.stub.purge("é\udcff")
        assert agent.heard == ["é\\udcff"]


@in_loop
async def test_a_refusal_and_a_fault_are_told_apart(caplog):
    async with served() as agent:
        with pytest.raises(RefusedError, match=r"^not now$"):
            await agent.stub.evict([DirectoryEntry(b"d", 1)], 0)
        with pytest.raises(UnavailableError, match="cannot answer evict: KeyError"):
            await agent.stub.evict([], 0)
        assert caplog.text.count("evict failed") == 1


@in_loop
async def test_an_unknown_method_is_refused():
    async with served() as agent:
        with pytest.raises(RefusedError, match="there is no method status"):
            await rpc.stub(Tcp(), CONTROLLER, str(agent.address)).status()


@in_loop
async def test_a_late_answer_is_not_taken_for_the_next():
    async with served() as agent:
        peer = rpc.Connection(Tcp(), AGENT, str(agent.address))
        with pytest.raises(UnavailableError, match=f"the agent at {agent.address}: it gave no answer"):
            await peer.stub(0.05).purge("s")
        agent.purged.set()
        assert await peer.stub().health() == Health(7, "")
        peer.close()


@in_loop
async def test_a_peer_reconnects_after_a_restart():
    address = free_address()
    peer = rpc.Connection(Tcp(), AGENT, str(address))
    for _ in range(2):
        async with served(address=address):
            answers = await asyncio.gather(peer.stub().health(), peer.stub().holds([b"\xff"]))
            assert answers == [Health(7, ""), [True]]
    with pytest.raises(UnavailableError, match="it is not listening"):
        await peer.stub().health()


@in_loop
async def test_a_port_in_use_is_named():
    async with served() as agent:
        with pytest.raises(SetupError, match=f"cannot listen on {agent.address}: address already in use"):
            async with served(address=agent.address):
                pass


@in_loop
async def test_a_stock_client_is_served():
    def use(address):
        client = thriftpy2.rpc.make_client(IDL.Agent, *address, trans_factory=TFramedTransportFactory())
        assert client.health().epoch == 7
        assert client.holds([b"\xff"]) == [True]
        with pytest.raises(IDL.Refused):
            client.evict([IDL.Holding(b"d", 1)])
        with pytest.raises(TApplicationException):
            client.evict([])
        client.close()

    async with served() as agent:
        await asyncio.to_thread(use, agent.address)


GARBAGE = {
    "http": b"GET / HTTP/1.1\r\n\r\n",
    "unframed": call_of(b"health")[4:],
    "empty": framed(b""),
    "cut short": call_of(b"health", b""),
    "no argument": call_of(b"sweep"),
    "wrong type": call_of(b"sweep", b"\x08\0\1" + bytes(5)),
    "missing field": call_of(b"configure", b"\x0c\0\1\0\0"),
    "long string": call_of(b"sweep", b"\x0b\0\1\x7f\xff\xff\xffa\0"),
    "negative string": call_of(b"sweep", b"\x0b\0\1\xff\xff\xff\xffa\0"),
    "long list": call_of(b"holds", b"\x0f\0\1\x0b\x7f\xff\xff\xff\0"),
    "long list of nothing": call_of(b"health", b"\x0f\0\1\x01\0\x0f\xff\xff\0"),
    "many values": call_of(b"health", b"\x0f\0\1\x02" + framed(bytes(thrift_codec.MAX_VALUES + 1)) + b"\0"),
    "deep": call_of(b"health", b"\x0c\0\1" * 5000 + bytes(5001)),
}


@pytest.mark.parametrize("name", GARBAGE)
@in_loop
async def test_garbage_is_counted_and_reaches_no_handler(name, caplog):
    async with served() as agent:
        for _ in range(2):
            assert await closed(await connected(agent, GARBAGE[name])) == b""
        assert await agent.stub.counters() == {"rpc_malformed": 2}
        assert not agent.heard
        assert caplog.text.count("closed a connection from 127.0.0.1: a bad call") == 1


@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.1 400 Bad Request\r\n",
        framed(b"\x80\1\0\2"),
        framed(
            thrift_codec.encode(
                "Agent.health_result", {}, thrift_codec.MessageHeader("health", TMessageType.REPLY, 0)
            )
        ),
    ],
    ids=["http", "cut short", "no result"],
)
@in_loop
async def test_a_garbled_answer_is_named(answer):
    async def reply(reader, writer):
        await reader.read(1000)
        writer.write(answer)
        writer.close()

    address = free_address()
    async with await asyncio.start_server(reply, *address):
        with pytest.raises(UnavailableError, match="its answer is not one of ours"):
            await rpc.stub(Tcp(), AGENT, str(address)).health()


@pytest.mark.parametrize("sent", [b"", b"\0\0", call_of(b"health")[:-1]], ids=["nothing", "size", "body"])
@in_loop
async def test_a_stalled_caller_is_dropped_and_an_idle_one_is_not(sent, monkeypatch):
    async with served() as agent:
        idle = await connected(agent, call_of(b"health"))
        answer = await idle[0].read(1000)
        with monkeypatch.context() as patch:
            patch.setattr(listener, "TIMEOUT", 0.3)
            idle[1].write(call_of(b"health"))
            assert await idle[0].read(1000) == answer
            await closed(await connected(agent, sent))
        idle[1].write(call_of(b"health"))
        assert await idle[0].read(1000) == answer
        assert await agent.stub.counters() == {"rpc_too_slow": 1}
        idle[1].close()


@in_loop
async def test_a_caller_that_takes_no_answers_is_dropped(monkeypatch, caplog):
    async def large():
        return Health(1, "x" * 1_000_000)

    monkeypatch.setattr(listener, "TIMEOUT", 0.3)
    async with served() as agent:
        agent.health = large
        with socket.create_connection(agent.address) as deaf:
            deaf.sendall(call_of(b"health") * 100)
            await until(lambda: "rpc_too_slow: 1" in caplog.text)


@in_loop
async def test_silent_connections_displace_only_each_other(monkeypatch):
    monkeypatch.setattr(listener, "MAX_PENDING", 2)
    async with served() as agent:
        known = await connected(agent, call_of(b"health"))
        answer = await known[0].read(1000)
        silent = [await connected(agent) for _ in range(5)]
        for connection in silent[:3]:
            await closed(connection)
        known[1].write(call_of(b"health"))
        assert await known[0].read(1000) == answer
        assert await agent.stub.counters() == {"rpc_displaced": 4}
        for _, writer in (known, *silent):
            writer.close()


@in_loop
async def test_more_peers_than_connections_take_turns_unless_all_are_busy(monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 2)
    async with served() as agent:
        peers = [rpc.Connection(Tcp(), AGENT, str(agent.address)) for _ in range(3)]
        for peer in peers * 2:
            assert await peer.stub().health() == Health(7, "")
        busy = asyncio.gather(*(peer.stub().purge("s") for peer in peers[1:]))
        await until(lambda: len(agent.heard) == 2)
        with pytest.raises(UnavailableError):
            await agent.stub.health()
        agent.purged.set()
        await busy
        assert await peers[2].stub().counters() == {"rpc_displaced": 4, "rpc_overloaded": 1}
        for peer in peers:
            peer.close()


@in_loop
async def test_large_frames_share_a_budget(monkeypatch):
    monkeypatch.setattr(listener, "MAX_BUFFERED", 300_000)
    async with served() as agent:
        busy = asyncio.create_task(agent.stub.purge("s" * 200_000))
        await until(lambda: agent.heard)
        with pytest.raises(UnavailableError):
            await agent.stub.holds([bytes(200_000)])
        assert await agent.stub.counters() == {"rpc_overloaded": 1}
        agent.purged.set()
        await busy
        assert await agent.stub.holds([bytes(200_000)]) == [False]


@in_loop
async def test_a_confined_network_opens_no_connection_beyond_loopback():
    async with served() as agent:
        # Not loopback by our rule, yet the kernel leads it to our own agent.
        address = f"0.0.0.0:{agent.address.port}"
        assert await rpc.stub(Tcp(), AGENT, address).health() == Health(7, "")
        with pytest.raises(UnavailableError, match="is not on loopback; use --tls"):
            await rpc.stub(Tcp(loopback_only=True), AGENT, address).configure(CONFIG)
        assert not agent.heard


def test_releases_may_differ_by_fields_with_defaults():
    older = thriftpy2.utils.serialize(IDL.Health(epoch=3, problem="p"))
    assert thrift_codec.unpack(Health, older) == Health(3, "p")
    later = struct.pack(">Bh", TType.STRUCT, 99) + thrift_codec.pack(CONFIG)
    assert thrift_codec.unpack(Health, later + older) == Health(3, "p")


def python_type(kind, detail=None):
    def element(described):
        return python_type(*described) if isinstance(described, tuple) else python_type(described)

    match kind:
        case TType.STRUCT:
            return next(ours for ours, theirs in thrift_codec.STRUCTS.items() if theirs == detail.__name__)
        case TType.LIST:
            return list[element(detail)]
        case TType.MAP:
            return dict[element(detail[0]), element(detail[1])]
    numbers = {TType.BOOL: bool, TType.I32: int, TType.I64: int, TType.DOUBLE: float}
    return {**numbers, TType.STRING: str, TType.BINARY: bytes}[kind]


def test_the_idl_and_the_messages_agree_field_for_field():
    assert set(thrift_codec.STRUCTS.values()) == {each.__name__ for each in IDL.__thrift_meta__["structs"]}
    for kind, name in thrift_codec.STRUCTS.items():
        hints, struct_ = typing.get_type_hints(kind), getattr(IDL, name)
        assert list(struct_.thrift_spec) == list(range(1, len(hints) + 1)), kind
        for (field, hint), spec in zip(hints.items(), struct_.thrift_spec.values(), strict=True):
            described = python_type(spec[0], *spec[2:-1])
            assert hint in (described, described | None), f"{kind.__name__}.{field}"
            assert field == RENAMED_FIELDS.get(spec[1], spec[1])


# Fields are matched by position, so this is what shows two of one type that have changed places.
RENAMED_FIELDS = {
    "heirs": "targets",
    "handover": "migration",
    "handovers": "migrations",
    "arrivals": "incoming",
    "tenancy": "generation",
    "shunned": "no_cache",
    "listed": "has_entry",
    "barred": "held_down",
    "dark_uplinks": "down_uplinks",
}


@pytest.mark.parametrize("name", ["AGENT", "SHIM", "CONTROLLER", "LAB_SWITCHES"])
def test_the_idl_and_the_interfaces_agree_method_for_method(name):
    service = getattr(services, name)
    (interface,) = typing.get_args(typing.get_type_hints(services)[name])
    methods = {name: method for name, method in vars(interface).items() if not name.startswith("_")}
    described = getattr(IDL, service.name)
    assert list(map(service.wire_name, methods)) == list(described.thrift_services)
    for name, method in methods.items():
        wire_name = service.wire_name(name)
        assert service.method(wire_name) == name
        arguments = getattr(described, f"{wire_name}_args").thrift_spec.values()
        result = getattr(described, f"{wire_name}_result").thrift_spec.get(0)
        assert list(typing.get_type_hints(method).values()) == [
            *(python_type(spec[0], *spec[2:-1]) for spec in arguments),
            python_type(result[0], *result[2:-1]) if result else type(None),
        ], name
