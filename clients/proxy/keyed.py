"""The commands on keys, as requests and the reply that their results make."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from distcache.clients.exchange import Request
from distcache.clients.proxy import resp
from distcache.clients.proxy.relay import Results
from distcache.core import commands
from distcache.core.errors import InvalidRequestError
from distcache.core.wire import Op

NAMES = commands.READS | commands.WRITES | {b"mget", b"mset"}


class Plan(NamedTuple):
    requests: list[Request]
    reply: Callable[[Results], bytes]


def wrong_count(name: bytes) -> str:
    return f"wrong number of arguments for '{name.decode()}' command"


def plan(name: bytes, arguments: list[bytes]) -> Plan:
    """All of a command is checked before any of it is sent."""
    if not arguments or (name == b"mset" and len(arguments) % 2):
        raise InvalidRequestError(wrong_count(name))
    if name == b"mset" or (name == b"set" and len(arguments) == 2):
        pairs = zip(arguments[::2], arguments[1::2], strict=True)
        return Plan([Request.checked(Op.SET, key, value) for key, value in pairs], lambda _: resp.OK)
    if name in (b"del", b"unlink"):
        return Plan([Request.checked(Op.DELETE, key) for key in arguments], _count(b""))
    if name == b"exists":
        return Plan([Request.command(key, [name]) for key in arguments], _count(resp.number(1)))
    return Plan([Request.command(arguments[0], [name, *arguments[1:]])], lambda results: results[0] or b"")


def _count(wanted: bytes) -> Callable[[Results], bytes]:
    return lambda results: resp.number(results.count(wanted))
