"""The operations of the blocking and the asyncio client, without I/O.

Each function becomes a method of both, and its docstring is that method's. It returns an `Operation`, which
the client carries out.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any, Generic, TypeVar

import hiredis

from distcache.clients.requests import Request, as_bytes
from distcache.core.errors import CommandError, InvalidRequestError
from distcache.core.protocol.wire import Op

T = TypeVar("T", covariant=True)
F = TypeVar("F", bound=Callable[..., object])
Text = str | bytes
Results = list[bytes | None]

_first: Callable[[Results], bytes | None] = itemgetter(0)


class Operation(Generic[T]):
    """The requests to make, and the function that turns their results into the caller's result."""

    __slots__ = ("read", "requests")

    def __init__(self, requests: Sequence[Request], read: Callable[[Results], T]) -> None:
        self.requests = requests
        self.read = read


def described(method: F, build: Callable[..., object]) -> F:
    """Give a client's method the name, text and parameters of its operation, for `help`."""
    given = inspect.signature(build)
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    method.__name__ = method.__qualname__ = build.__name__.rstrip("_")
    method.__doc__ = build.__doc__
    vars(method)["__signature__"] = inspect.Signature([own, *given.parameters.values()])
    return method


def get(key: Text) -> Operation[bytes | None]:
    """Return the key's value, or None if it has none."""
    return Operation((Request.checked(Op.GET, key),), _first)


def mget(keys: Iterable[Text]) -> Operation[Results]:
    """Return the keys' values, in order. Each is a read of its own: together they are no snapshot."""
    if isinstance(keys, str | bytes):
        raise InvalidRequestError("mget takes a list of keys; use get for a single one")
    return Operation([Request.checked(Op.GET, key) for key in keys], list)


def set_(
    key: Text,
    value: Text,
    *,
    ex: int | None = None,
    px: int | None = None,
    exat: int | None = None,
    pxat: int | None = None,
    nx: bool = False,
    xx: bool = False,
    keepttl: bool = False,
) -> Operation[bool]:
    """Set the key, and return True unless `nx` or `xx` prevented it. No later read gives an older value."""
    times = {"EX": ex, "PX": px, "EXAT": exat, "PXAT": pxat}
    options: list[Text | int] = _flags(NX=nx, XX=xx, KEEPTTL=keepttl)
    for name, time in times.items():
        if time is not None:
            options += (name, time)
    if not options:
        return Operation((Request.checked(Op.SET, key, value),), lambda _: True)
    return _command(bool, "SET", key, as_bytes("value", value), *options)


def mset(mapping: Mapping[str, Text] | Mapping[bytes, Text]) -> Operation[None]:
    """Set the keys one after another. A reader may see only some, and an error says which were applied."""
    return Operation([Request.checked(Op.SET, key, value) for key, value in mapping.items()], lambda _: None)


def delete(key: Text) -> Operation[bool]:
    """Delete the key, and return whether it had a value."""
    return Operation((Request.checked(Op.DELETE, key),), lambda results: results[0] is not None)


def setex(key: Text, seconds: int, value: Text) -> Operation[bool]:
    return set_(key, value, ex=seconds)


def setnx(key: Text, value: Text) -> Operation[bool]:
    return set_(key, value, nx=True)


def getdel(key: Text) -> Operation[bytes | None]:
    """Delete the key, and return the value that it had."""
    return execute("GETDEL", key)


def exists(key: Text) -> Operation[bool]:
    return _command(bool, "EXISTS", key)


def strlen(key: Text) -> Operation[int]:
    return _command(int, "STRLEN", key)


def append(key: Text, value: Text) -> Operation[int]:
    """Append to the key's value, and return the new length."""
    return _command(int, "APPEND", key, as_bytes("value", value))


def incr(key: Text, amount: int = 1) -> Operation[int]:
    return _command(int, "INCRBY", key, amount)


def decr(key: Text, amount: int = 1) -> Operation[int]:
    return _command(int, "DECRBY", key, amount)


def incrbyfloat(key: Text, amount: float = 1.0) -> Operation[float]:
    return _command(float, "INCRBYFLOAT", key, amount)


def _expiring(name: str) -> Callable[..., Operation[bool]]:
    def expire(
        key: Text, time: int, *, nx: bool = False, xx: bool = False, gt: bool = False, lt: bool = False
    ) -> Operation[bool]:
        """Set when the key expires. Return whether it exists and met the conditions."""
        return _command(bool, name, key, time, *_flags(NX=nx, XX=xx, GT=gt, LT=lt))

    expire.__name__ = name.lower()
    return expire


expire, pexpire, expireat, pexpireat = map(_expiring, ("EXPIRE", "PEXPIRE", "EXPIREAT", "PEXPIREAT"))


def persist(key: Text) -> Operation[bool]:
    """Remove the key's expiry, and return whether it had one."""
    return _command(bool, "PERSIST", key)


def ttl(key: Text) -> Operation[int]:
    """Return the seconds until the key expires, -1 if it never does, or -2 if it does not exist."""
    return _command(int, "TTL", key)


def pttl(key: Text) -> Operation[int]:
    """Like `ttl`, in milliseconds."""
    return _command(int, "PTTL", key)


def execute(name: Text, key: Text, *arguments: Text | float) -> Operation[Any]:
    """Run any single-key string command of Redis. The reply is bytes, an int or None."""
    return _command(lambda reply: reply, name, key, *arguments)


def _flags(**given: bool) -> list[Text | int]:
    return [name for name, wanted in given.items() if wanted]


def _command(convert: Callable[[Any], T], name: Text, key: Text, *arguments: Text | float) -> Operation[T]:
    words = [
        repr(word).encode() if type(word) in (int, float) else as_bytes("argument", word)
        for word in (name, *arguments)
    ]

    def read(results: Results) -> T:
        reader = hiredis.Reader(replyError=CommandError)
        reader.feed(results[0] or b"")
        if isinstance(reply := reader.gets(), CommandError):
            raise reply
        return convert(reply)

    return Operation((Request.command(key, words),), read)
