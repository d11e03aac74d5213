"""The proxy's parser and its queue of commands, without sockets."""

import random

import hiredis
import pytest

from distcache.clients.proxy import resp
from distcache.clients.proxy.inbox import Inbox


@pytest.mark.parametrize("seed", range(20))
def test_the_parser_takes_any_cut_and_survives_any_damage(seed):
    rng = random.Random(seed)
    words = (b"GET", b"GET", b"", b"k", b"\r\n", b"*2\r\n$3\r\nGET\r\n$1\r\nk", b"x" * 300)
    commands = [rng.choices(words, k=rng.choice((1, 2, 2, 2, 5))) for _ in range(30)]
    stream = b"".join(hiredis.pack_command(tuple(command)) for command in commands)

    def parsed(data):
        parser, found = resp.Parser(), []
        while data:
            cut = rng.choice((1, 7, 500))
            parser.feed(data[:cut])
            data = data[cut:]
            found += iter(parser.take, None)
        return found

    assert parsed(stream) == commands
    for _ in range(200):
        data = bytearray(hiredis.pack_command((b"GET", rng.choice(words))) * rng.randint(1, 3))
        if rng.random() < 0.7:
            data[rng.randrange(len(data))] = rng.choice(b"*$\r\n-09x")
        keys = resp.only_gets(bytes(data))
        try:
            found = parsed(bytes(data))
        except resp.ProtocolError:
            assert keys is None
        else:
            assert keys is None or found == [[b"GET", key] for key in keys]


def test_only_failures_that_a_command_has_waited_for_count_against_it():
    inbox = Inbox()
    for arrival in (0.0, 2.5):
        inbox.add(b"GET a\r\n", arrival)
    inbox.charge(1.0, 3.0)
    inbox.add(b"GET a\r\n", 3.5)
    losses = []
    while inbox.take(1000):
        assert inbox.take_gets(b"a", 10) == [b"a"]
        losses.append(inbox.lost)
    assert losses == [2.0, 0.5, 0.0] and inbox.size == 0
