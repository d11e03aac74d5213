"""Redis's single-key string commands, without I/O, for the stores that are not Redis.

The replies are those of Redis 7.0 in RESP2, byte for byte. Times are Unix milliseconds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from distcache.core.protocol.command_specs import arity_error
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.messages import Item
from distcache.core.protocol.wire import MAX_VALUE, Status
from distcache.servers.stores import arithmetic
from distcache.servers.stores.base import StoreResult

_OK, _NULL = b"+OK\r\n", b"$-1\r\n"


class Entry(NamedTuple):
    """What a store holds for one key."""

    value: bytes
    # The first moment at which the key is gone.
    deadline: int | None = None


def alive(entry: Entry | None, now: int) -> Entry | None:
    """Return the entry, unless it has expired."""
    return entry if entry is not None and (entry.deadline is None or now < entry.deadline) else None


def found(entry: Entry | None, now: int) -> StoreResult:
    """Return the result of a GET or a fill that finds this entry."""
    if (entry := alive(entry, now)) is None:
        return StoreResult(Status.ABSENT)
    return StoreResult(Status.OK, entry.value, None if entry.deadline is None else entry.deadline - now - 1)


def item_of(key: bytes, entry: Entry | None, now: int) -> Item:
    """Return the key as a migration's batch carries it."""
    if (entry := alive(entry, now)) is None:
        return Item(key, None, 0)
    return Item(key, entry.value, entry.deadline or 0)


def entry_of(item: Item) -> Entry | None:
    return None if item.value is None else Entry(item.value, item.deadline or None)


def execute(words: Sequence[bytes], entry: Entry | None, now: int) -> tuple[bytes, Entry | None]:
    """Return the reply to a command, and the key's entry afterwards. None is a key that does not exist.

    `words` are the command's name and its arguments after the key. An error changes nothing.
    """
    call = _Call(words[0].lower(), words[1:], alive(entry, now), now)
    try:
        if call.name not in _HANDLERS:
            raise _RefusedError(b"unknown command '%s'" % words[0][:128])
        spec = TABLE[call.name]
        # A request has one key, so a command on many takes nothing after it.
        if not spec.accepts(len(words) + 1) or (call.arguments and spec.keys[0].last < 0):
            raise _RefusedError(arity_error(call.name).encode())
        return _HANDLERS[call.name](call), alive(call.entry, now)
    except _RefusedError as error:
        text: bytes = error.args[0].rstrip(b"\r\n").replace(b"\r", b" ").replace(b"\n", b" ")
        return b"-ERR %s\r\n" % text, alive(entry, now)


class _RefusedError(Exception):
    pass


class _TimeFormat(NamedTuple):
    """How a command states a time: the milliseconds in its unit, and whether it counts from now."""

    unit: int
    relative: bool


_TIME_FORMATS = {
    b"ex": _TimeFormat(1000, True),
    b"px": _TimeFormat(1, True),
    b"exat": _TimeFormat(1000, False),
    b"pxat": _TimeFormat(1, False),
}


@dataclass
class _Call:
    """One command under way. Its handler changes `entry`, and returns the reply."""

    name: bytes
    arguments: Sequence[bytes]
    entry: Entry | None
    now: int

    @property
    def value(self) -> bytes | None:
        return None if self.entry is None else self.entry.value

    @property
    def deadline(self) -> int | None:
        return None if self.entry is None else self.entry.deadline

    def store(self, value: bytes, deadline: int | None) -> None:
        if len(value) > MAX_VALUE:
            raise _RefusedError(b"string exceeds maximum allowed size (%d bytes)" % MAX_VALUE)
        self.entry = Entry(value, deadline)

    def moment(self, text: bytes, form: _TimeFormat, least: int = 1) -> int:
        """Return the deadline that an argument states."""
        given = _integer(text) * form.unit
        moment = given + self.now if form.relative else given
        if given < least or moment > arithmetic.LARGEST:
            raise _RefusedError(b"invalid expire time in '%s' command" % self.name)
        return moment


def _bulk(value: bytes | None) -> bytes:
    return _NULL if value is None else b"$%d\r\n%s\r\n" % (len(value), value)


def _number(number: int) -> bytes:
    return b":%d\r\n" % number


def _integer(text: bytes) -> int:
    if (number := arithmetic.integer(text)) is None:
        raise _RefusedError(b"value is not an integer or out of range")
    return number


def _c_string(word: bytes) -> bytes:
    """Return the word up to its first zero byte, which is how Redis reads an option."""
    return word.partition(b"\0")[0]


def _options(words: Sequence[bytes], flags: set[bytes]) -> dict[bytes, bytes]:
    """Return the options of SET or GETEX. Only a time has a value, and the last of a repeated one counts."""
    found = {}
    rest = iter(words)
    for word in rest:
        option = _c_string(word).lower()
        value = next(rest, None) if option in _TIME_FORMATS else b"" if option in flags else None
        if value is None:
            raise _RefusedError(b"syntax error")
        found[option] = value
    if found.keys() >= {b"nx", b"xx"} or len(found.keys() & {*_TIME_FORMATS, b"keepttl", b"persist"}) > 1:
        raise _RefusedError(b"syntax error")
    return found


def _deadline(call: _Call, options: dict[bytes, bytes], otherwise: int | None) -> int | None:
    stated = (
        call.moment(text, _TIME_FORMATS[option])
        for option, text in options.items()
        if option in _TIME_FORMATS
    )
    return next(stated, otherwise)


def _set(call: _Call) -> bytes:
    options = _options(call.arguments[1:], {b"nx", b"xx", b"get", b"keepttl"})
    deadline = _deadline(call, options, call.deadline if b"keepttl" in options else None)
    old = call.value
    allowed = (b"xx" if old is None else b"nx") not in options
    if allowed:
        call.store(call.arguments[0], deadline)
    return _bulk(old) if b"get" in options else _OK if allowed else _NULL


def _setex(form: _TimeFormat, call: _Call) -> bytes:
    call.store(call.arguments[1], call.moment(call.arguments[0], form))
    return _OK


def _setnx(call: _Call) -> bytes:
    if absent := call.entry is None:
        call.store(call.arguments[0], None)
    return _number(absent)


def _getset(call: _Call) -> bytes:
    old = call.value
    call.store(call.arguments[0], None)
    return _bulk(old)


def _getdel(call: _Call) -> bytes:
    old, call.entry = call.value, None
    return _bulk(old)


def _getex(call: _Call) -> bytes:
    options = _options(call.arguments, {b"persist"})
    if call.entry is not None:
        deadline = _deadline(call, options, None if b"persist" in options else call.deadline)
        call.entry = call.entry._replace(deadline=deadline)
    return _bulk(call.value)


def _delete(call: _Call) -> bytes:
    old, call.entry = call.entry, None
    return _number(old is not None)


def _append(call: _Call) -> bytes:
    value = (call.value or b"") + call.arguments[0]
    call.store(value, call.deadline)
    return _number(len(value))


def _count(sign: int, call: _Call) -> bytes:
    step = sign * _integer(call.arguments[0]) if call.arguments else sign
    if step > arithmetic.LARGEST:
        raise _RefusedError(b"decrement would overflow")
    total = step if call.value is None else _integer(call.value) + step
    if not arithmetic.SMALLEST <= total <= arithmetic.LARGEST:
        raise _RefusedError(b"increment or decrement would overflow")
    call.store(b"%d" % total, call.deadline)
    return _number(total)


def _incrbyfloat(call: _Call) -> bytes:
    old, step = (
        arithmetic.real(b"0" if call.value is None else call.value),
        arithmetic.real(call.arguments[0]),
    )
    if old is None or step is None:
        raise _RefusedError(b"value is not a valid float")
    total = arithmetic.rounded(old + step)
    if max(old, step, abs(total)) >= arithmetic.INFINITE:
        raise _RefusedError(b"increment would produce NaN or Infinity")
    call.store(arithmetic.real_text(total), call.deadline)
    return _bulk(call.value)


def _expire(form: _TimeFormat, call: _Call) -> bytes:
    conditions = set()
    for word in map(_c_string, call.arguments[1:]):
        if word.lower() not in (b"nx", b"xx", b"gt", b"lt"):
            raise _RefusedError(b"Unsupported option " + word)
        conditions.add(word.lower())
    if b"nx" in conditions and len(conditions) > 1:
        raise _RefusedError(b"NX and XX, GT or LT options at the same time are not compatible")
    if conditions >= {b"gt", b"lt"}:
        raise _RefusedError(b"GT and LT options at the same time are not compatible")
    new, old = call.moment(call.arguments[0], form, arithmetic.SMALLEST), call.deadline
    holds = {
        b"nx": old is None,
        b"xx": old is not None,
        b"gt": old is not None and new > old,
        b"lt": old is None or new < old,
    }
    if call.entry is None or not all(holds[condition] for condition in conditions):
        return _number(0)
    call.entry = call.entry._replace(deadline=new)
    return _number(1)


def _persist(call: _Call) -> bytes:
    if call.entry is None or call.deadline is None:
        return _number(0)
    call.entry = Entry(call.entry.value)
    return _number(1)


def _lifetime(form: _TimeFormat, call: _Call) -> bytes:
    if call.deadline is None:
        return _number(-2 if call.entry is None else -1)
    left = call.deadline - call.now if form.relative else call.deadline
    return _number((left + form.unit // 2) // form.unit)


_HANDLERS: dict[bytes, Callable[[_Call], bytes]] = {
    b"get": lambda call: _bulk(call.value),
    b"strlen": lambda call: _number(len(call.value or b"")),
    b"exists": lambda call: _number(call.entry is not None),
    b"type": lambda call: b"+none\r\n" if call.entry is None else b"+string\r\n",
    b"set": _set,
    b"setex": partial(_setex, _TIME_FORMATS[b"ex"]),
    b"psetex": partial(_setex, _TIME_FORMATS[b"px"]),
    b"setnx": _setnx,
    b"getset": _getset,
    b"getdel": _getdel,
    b"getex": _getex,
    b"del": _delete,
    b"unlink": _delete,
    b"append": _append,
    b"incr": partial(_count, 1),
    b"decr": partial(_count, -1),
    b"incrby": partial(_count, 1),
    b"decrby": partial(_count, -1),
    b"incrbyfloat": _incrbyfloat,
    b"expire": partial(_expire, _TIME_FORMATS[b"ex"]),
    b"pexpire": partial(_expire, _TIME_FORMATS[b"px"]),
    b"expireat": partial(_expire, _TIME_FORMATS[b"exat"]),
    b"pexpireat": partial(_expire, _TIME_FORMATS[b"pxat"]),
    b"persist": _persist,
    b"ttl": partial(_lifetime, _TIME_FORMATS[b"ex"]),
    b"pttl": partial(_lifetime, _TIME_FORMATS[b"px"]),
    b"expiretime": partial(_lifetime, _TIME_FORMATS[b"exat"]),
    b"pexpiretime": partial(_lifetime, _TIME_FORMATS[b"pxat"]),
}
