"""What a client reports when a server fails it in the middle of a command."""

import pytest

from distcache.clients.calls import keyspace
from distcache.clients.calls.caller import ServerView
from distcache.clients.calls.replies import CallReply, ReplyLostError
from distcache.core.errors import OutcomeUnknownError, UnavailableError
from distcache.core.protocol import calls, fragments
from distcache.core.protocol.calls import Flag, Verdict
from distcache.servers.outbox import Outbox
from distcache.servers.transfers import Transfers
from support.calls import in_loop

PARTS = [b"a" * 200_000, b"b" * 200_000, b"c"]


async def long_reply(failing_download=None):
    """Return the reply PARTS, of whose downloads one fails."""
    value, downloads = calls.pack_reply(Verdict.DONE, PARTS), []
    label = Transfers(Outbox()).replies.put(value, 0.0)
    by_request = {label.pack(index): part for index, part in enumerate(fragments_of(value))}

    async def download(requests):
        downloads.append(requests)
        if len(downloads) == failing_download:
            raise UnavailableError("the shim is away")
        return [by_request[request] for request in requests]

    return await CallReply(calls.LONG_REPLY + label.pack(), download).open()


def fragments_of(value):
    size = fragments.FRAGMENT_BYTES
    return [value[start : start + size] for start in range(0, len(value), size)]


@in_loop
async def test_replies_that_nobody_has_read_are_skipped():
    assert await (await (await long_reply()).skip_to(2)).next() == b"c"


@in_loop
async def test_after_a_failed_download_no_command_gets_the_reply_of_another():
    reply = await long_reply(failing_download=2)
    for place in range(len(PARTS)):
        with pytest.raises(ReplyLostError, match=r"was run.*the shim is away") as caught:
            await (await reply.skip_to(place)).next()
        assert isinstance(caught.value, OutcomeUnknownError)


class TwoServers:
    """A caller whose first server has other buckets, and whose second never confirms."""

    timeout = 1.0

    def __init__(self):
        self.called = []

    def now(self):
        return 0.0

    async def attempts(self):
        yield False
        yield True

    async def servers(self, afresh):
        return [ServerView("moved", b"moved", 1), ServerView("silent", b"silent", 1)]

    async def call(self, key, _):
        self.called.append(key)
        if key == b"silent":
            raise OutcomeUnknownError("no answer")
        verdict = Verdict.ELSEWHERE if self.called.count(key) == 1 else Verdict.DONE
        return await CallReply(calls.pack_reply(verdict, [b":1\r\n"]), None).open()


@in_loop
async def test_a_command_for_every_server_is_not_repeated_where_it_may_have_run():
    caller = TwoServers()
    with pytest.raises(OutcomeUnknownError):
        await keyspace.on_each_server(caller, [b"eval", b"script", b"0", b"0"], Flag.EACH_SERVER)
    assert caller.called == [b"moved", b"silent"]
