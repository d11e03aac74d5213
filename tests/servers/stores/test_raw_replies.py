"""Replies are cut out of a stream wherever its reads end."""

import random

import pytest

from distcache.core.protocol import calls
from distcache.servers.stores.raw_replies import TOO_LONG, RawReplies

REPLIES = [
    b"+OK\r\n",
    b"$-1\r\n",
    b"*-1\r\n",
    b"$0\r\n\r\n",
    b"$7\r\n*1\r\n\n\r\n\r\n",
    b"*2\r\n*0\r\n%1\r\n,1.5\r\n~1\r\n_\r\n",
    b"|1\r\n+a\r\n+b\r\n=5\r\ntxt:x\r\n",
    b"*2\r\n$40\r\n" + b"\n" * 40 + b"\r\n:1\r\n",
]


def fed(raw, stream, rng):
    """Return what follows the replies in the stream."""
    while (rest := raw.feed(stream[: (cut := rng.choice((1, 2, 9, 500)))])) is None:
        assert stream
        stream = stream[cut:]
    return rest + stream[cut:]


@pytest.mark.parametrize("seed", range(50))
def test_any_cut_gives_the_same_replies(seed):
    rng = random.Random(seed)
    before, items = rng.choices(REPLIES, k=rng.randint(0, 4)), rng.choices(REPLIES, k=rng.randint(0, 4))
    expected = [*before, b"*%d\r\n" % len(items), *items]
    raw = RawReplies(None, len(before) + 1, ends_in_exec=True)
    assert fed(raw, b"".join(expected) + b":5\r\n", rng) == b":5\r\n"
    assert raw.replies == expected


@pytest.mark.parametrize("seed", range(10))
def test_a_reply_beyond_the_limit_is_skipped_and_the_next_is_read(monkeypatch, seed):
    monkeypatch.setattr(calls, "MAX_REPLY_BYTES", 30)
    raw = RawReplies(None, 3)
    assert fed(raw, REPLIES[0] + REPLIES[-1] + REPLIES[1] + b"+next", random.Random(seed)) == b"+next"
    assert raw.replies == [REPLIES[0], TOO_LONG, REPLIES[1]]
