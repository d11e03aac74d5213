"""Turns a Redis command in some database into the one that a store runs, and splits it by server. No I/O."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from distcache.core.errors import CommandError, InvalidRequestError
from distcache.core.protocol import resp_frames, wire
from distcache.core.protocol.command_specs import CommandSpec, Handling, Reply, option
from distcache.core.protocol.command_table import spec_of

NOT_AN_INTEGER = "value is not an integer or out of range"
_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,17}")
# RENAMENX alone would fail for a key that does not exist.
_MOVE = b"return redis.call('EXISTS', KEYS[1]) == 1 and redis.call('RENAMENX', KEYS[1], KEYS[2]) or 0"


class StoredCommand(NamedTuple):
    """A command whose keys have their stored names."""

    words: Sequence[bytes]
    spec: CommandSpec
    keys: list[bytes]
    # The prefix of its database, which its reply must not show.
    prefix: bytes = b""

    @property
    def is_splittable(self) -> bool:
        """Whether it does to each key what it would do to that key alone."""
        is_whole = not (len(self.words) - 1) % self.spec.keys[0].step if self.spec.keys else False
        return is_whole and (self.spec.service is Handling.SPLIT or self.spec.reply is Reply.KEY_COUNT)

    @property
    def has_value_for_each_key(self) -> bool:
        return self.spec.service is Handling.SPLIT and not self.spec.writes

    def split(self, server_of: Callable[[bytes], Hashable]) -> list[StoredCommand]:
        """Return a command for each server. For an MGET it is one for each key, in their order."""
        step, groups = self.spec.keys[0].step, dict[Hashable, list[bytes]]()
        for at in range(1, len(self.words), step):
            group = at if self.has_value_for_each_key else server_of(self.words[at])
            groups.setdefault(group, []).extend(self.words[at : at + step])
        return [self._replace(words=[self.words[0], *rest], keys=rest[::step]) for rest in groups.values()]

    @property
    def names_stored_keys(self) -> bool:
        """Whether even a long reply has to go through `for_client`."""
        return bool(self.prefix) and self.spec.reply in (Reply.NAMES_KEY, Reply.BY_STREAM)

    def for_client(self, reply: bytes) -> bytes:
        """Return a whole reply with the keys under the names that the client knows."""
        if self.prefix and reply.startswith(b"-"):
            return reply.replace(self.prefix, b"")
        if not self.names_stored_keys:
            return reply
        header, items = resp_frames.items(reply)
        if self.spec.reply is Reply.NAMES_KEY:
            items[:1] = map(self._renamed, items[:1])
        elif header.startswith(b"%"):
            items[::2] = map(self._renamed, items[::2])
        else:
            pairs = map(resp_frames.items, items)
            items = [start + self._renamed(name) + entries for start, (name, entries) in pairs]
        return header + b"".join(items)

    def _renamed(self, bulk: bytes) -> bytes:
        key = resp_frames.parse(bulk).removeprefix(self.prefix)
        return b"$%d\r\n%b\r\n" % (len(key), key)


def prepare(words: Sequence[bytes], database: int = 0) -> StoredCommand:
    """Return a known command as the stores run it.

    Raise InvalidRequestError if a key is beyond a limit, and CommandError where Redis would give that error.
    """
    name, prefix = words[0].lower(), wire.database_prefix(database)
    if name == b"move":
        keys = [prefix + words[1], wire.database_prefix(database_number(words[2])) + words[1]]
        if keys[0] == keys[1]:
            raise CommandError("source and destination objects are the same")
        return prepare([b"eval", _MOVE, b"2", *keys])
    spec, stored = spec_of(words), [*words]
    assert spec is not None
    positions = spec.key_positions(words)
    for position in (
        (*positions, *(spec.patterns.positions(words) if spec.patterns else ())) if prefix else ()
    ):
        stored[position] = prefix + words[position]
    if name == b"copy":
        stored = _copy_without_database(stored, words[2])
    elif spec.is_script:
        _check_key_count(words)
        stored.append(b"%d" % database)
    keys = [stored[position] for position in positions]
    if problem := next(filter(None, (wire.validation_error(key, b"") for key in keys)), None):
        raise InvalidRequestError(problem)
    return StoredCommand(stored, spec, keys, prefix)


def integer(word: bytes) -> int:
    if not _INTEGER.fullmatch(word):
        raise CommandError(NOT_AN_INTEGER)
    return int(word)


def database_number(word: bytes) -> int:
    if not 0 <= (number := integer(word)) < wire.DATABASES:
        raise CommandError("DB index is out of range")
    return number


def _copy_without_database(stored: list[bytes], destination: bytes) -> list[bytes]:
    """Return a COPY whose destination has the prefix that its option DB asks for."""
    words, options = stored[:3], stored[3:]
    while options:
        if (name := option(options.pop(0))) == b"replace":
            words.append(name)
        elif name == b"db" and options:
            words[2] = wire.database_prefix(database_number(options.pop(0))) + destination
        else:
            raise CommandError("syntax error")
    return words


def _check_key_count(script: Sequence[bytes]) -> None:
    if (count := integer(script[2])) > len(script) - 3:
        raise CommandError("Number of keys can't be greater than number of args")
    if count < 0:
        raise CommandError("Number of keys can't be negative")
