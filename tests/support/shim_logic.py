"""A shim's logic with no I/O around it. The test is its store, its switches and its clients."""

from dataclasses import replace

from distcache.core.protocol import wire
from distcache.core.protocol.calls import Call, Verdict, pack_reply
from distcache.core.protocol.keys import digest_of
from distcache.core.protocol.messages import DirectoryEntry
from distcache.core.protocol.wire import Op, Status
from distcache.servers import shim
from distcache.servers.stores.base import CallRequest, DetailedResult, Fill, StoreResult
from support.clusters import configs, layout, serving

CONFIG = configs(serving(layout(spines=2, servers="a")))["a"]
TWO_PHASE = replace(CONFIG, coherence="two-phase")
LEAF, SPINE, OTHER_SPINE = CACHES = [peer.id for peer in CONFIG.caches]
GENERATION = 7


def entry_of(key, generation=GENERATION):
    return DirectoryEntry(digest_of(key), generation)


class Rig:
    def __init__(self, config=CONFIG, purged=True):
        self.shim = shim.Shim("a")
        self.shim.configure(config, 0.0)
        self.shim.store_connected()
        self.now = 0.0
        self.sequence = 0
        self.data = {}
        if purged:
            self.purge()

    def purge(self):
        for cache, purge in list(self.shim.purges.pending.items()):
            self.shim.purges.confirm(cache, purge)

    def send(self, op, key, value=b""):
        """Give the shim a request, and leave the store alone."""
        self.sequence += 1
        self.shim.receive(wire.request(op, 1, self.sequence, digest_of(key), key, value), self.now)

    def request(self, op, key, value=b""):
        self.send(op, key, value)
        return self.sent()

    def acknowledge(self, *datagrams):
        for datagram in datagrams:
            self.shim.receive(datagram[:1] + bytes([Op.ACK]) + datagram[2:], self.now)
        return self.sent()

    def wait(self, seconds):
        self.now += seconds
        self.shim.tick(self.now)
        return self.sent()

    def sent(self):
        """Let the store do all its work, and return the datagrams that the shim has sent."""
        while commands := self._take_commands():
            for command in commands:
                if isinstance(command, CallRequest):
                    self._run(command)
                    continue
                if not isinstance(command, Fill) and command.op == Op.SET:
                    self.data[command.key] = command.value
                self.shim.stored(command, StoreResult(Status.OK, self.data.get(command.key, b"")), self.now)
        datagrams, self.shim.out.datagrams = self.shim.out.datagrams, []
        return datagrams

    def call(self, *commands):
        """Give the shim a call of SETs and GETs, such as "set k v", and return what it sends."""
        self.send_call(*commands)
        return self.sent()

    def send_call(self, *commands, watched=()):
        """A script is named for what it does to an undeclared key, as in "eval set:k:v 0 0"."""
        call = Call([command.encode().split() for command in commands], watched=watched)
        self.send(call.op, call.commands[0][1], call.pack())

    def _take_commands(self):
        self.shim.calls.advance(self.now)
        return self.shim.take_commands(self.now)

    def _run(self, request):
        commands = request.call.commands
        in_scripts = [words[1].split(b":") for words in commands if words[0].startswith(b"eval")]
        self.data |= dict(words[1:] for words in in_scripts or commands if words[0] == b"set")
        replies = [request.stamp or self.data.get(words[1], b"") for words in in_scripts or commands]
        result = DetailedResult(Status.OK, request.declined or pack_reply(Verdict.DONE, replies))
        result.undeclared = [words[1] for words in in_scripts if words[0] == b"set"]
        self.shim.stored(request, result, self.now)

    def cache(self, key, caches=(LEAF, SPINE), without_replace=(), width=128):
        self.request(Op.GET, key)
        for cache in caches:
            assert self.shim.register(cache, width, [entry_of(key)], cache not in without_replace) == []
        self.acknowledge(*self.sent())


def ops(datagrams):
    return [Op(datagram[1]) for datagram in datagrams]


def refusal(datagrams, status=Status.RETRY):
    (packet,) = map(wire.decode, datagrams)
    assert packet.status == status
    return packet.value.decode()
