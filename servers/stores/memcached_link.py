"""One connection to Memcached, which is the engine's back end in the Memcached store.

Memcached takes neither long keys nor milliseconds. So an item is named by its key's digest, and holds the
deadline, the key and the value. Its Python clients are blocking, or send one command at a time.
"""

from __future__ import annotations

import asyncio
import struct
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from urllib.parse import unquote_to_bytes

from distcache.core.address import Address
from distcache.core.errors import StoreKind
from distcache.core.protocol.keys import digest_of
from distcache.core.runtime import daemon
from distcache.servers.stores.semantics import Entry

TIMEOUT = 2.0
OUT_OF_MEMORY = b"out of memory storing object"
# The number is the version of the items' format.
_PREFIX = b"distcache:1:"
_OWNER = b"distcache:owner"
# the deadline in Unix milliseconds or zero, the key's length
_HEADER = struct.Struct("!QH")
# Memcached takes a larger lifetime for a date.
_LONGEST_RELATIVE = 30 * 86400


def name_of(key: bytes) -> bytes:
    """Return the name of the Memcached item that holds the key."""
    return _PREFIX + digest_of(key).hex().encode()


@asynccontextmanager
async def connected(address: Address) -> AsyncIterator[Link]:
    reader, writer = await asyncio.wait_for(asyncio.open_connection(*address), TIMEOUT)
    try:
        yield Link(reader, writer)
    finally:
        writer.transport.abort()


class Link:
    """Speaks Memcached's text protocol, for one caller at a time.

    A lost connection raises an OSError, an EOFError or a timeout.
    """

    kind = StoreKind.MEMCACHED

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._lines = 0

    def abort(self) -> None:
        self._writer.transport.abort()

    async def watch(self, is_waiting: asyncio.Lock) -> None:
        """Raise a timeout once a caller holds the lock and Memcached has sent nothing for too long."""
        while True:
            waiting, lines = is_waiting.locked(), self._lines
            await asyncio.sleep(TIMEOUT)
            if waiting and lines == self._lines:
                raise asyncio.TimeoutError

    async def take_over(self) -> None:
        """Wait for the last shim's connection to end: none of its writes may land after our first fill."""
        last, deadline = (await self._get([_OWNER])).get(_OWNER), daemon.now() + TIMEOUT
        while last is not None and daemon.now() < deadline:
            self._writer.write(b"stats conns\r\n")
            if not [line async for line in self._until_end() if line.endswith(b":addr tcp:" + last)]:
                break
            await asyncio.sleep(0.02)
        ours = "{}:{}".format(*self._writer.get_extra_info("sockname")).encode()
        self._writer.write(b"set %b 0 0 %d\r\n%b\r\n" % (_OWNER, len(ours), ours))
        await self._line()

    async def lists_keys(self) -> bool:
        """Return whether Memcached's settings allow `names`."""
        self._writer.write(b"stats settings\r\n")
        settings = {line async for line in self._until_end()}
        return not settings & {b"STAT dump_enabled no", b"STAT lru_crawler no"}

    async def ping(self) -> None:
        self._writer.write(b"version\r\n")
        await self._line()

    async def fetch(self, keys: Iterable[bytes]) -> dict[bytes, Entry]:
        return await self.load(map(name_of, keys))

    async def load(self, names: Iterable[bytes]) -> dict[bytes, Entry]:
        """Return the entries in the items of these names, by key. Some may have expired."""
        entries = {}
        for item in (await self._get(names)).values():
            deadline, length = _HEADER.unpack_from(item)
            end = _HEADER.size + length
            entries[item[_HEADER.size : end]] = Entry(item[end:], deadline or None)
        return entries

    async def save(self, entries: Mapping[bytes, Entry | None]) -> dict[bytes, bytes]:
        refused: dict[bytes, bytes] = {}
        # Not `set`, which deletes the old value when it cannot store the new one.
        for verb in (b"replace", b"add"):
            self._writer.write(b"".join(_command(verb, key, entry) for key, entry in entries.items()))
            answers = {key: await self._line() for key in entries}
            refused |= {
                key: line.partition(b" ")[2] or line for key, line in answers.items() if b"ERROR" in line
            }
            entries = {key: entries[key] for key, line in answers.items() if line == b"NOT_STORED"}
        return refused | dict.fromkeys(entries, b"somebody else writes this item")

    async def names(self) -> list[bytes]:
        """Return the names of all our items. Memcached wants a connection of its own for this."""
        self._writer.write(b"lru_crawler metadump hash\r\n")
        found = [unquote_to_bytes(line.split()[0].removeprefix(b"key=")) async for line in self._until_end()]
        return [name for name in found if name.startswith(_PREFIX)]

    async def _get(self, names: Iterable[bytes]) -> dict[bytes, bytes]:
        if not (wanted := b" ".join(names)):
            return {}
        self._writer.write(b"get %b\r\n" % wanted)
        items = {}
        async for line in self._until_end():
            _, name, _, length = line.split()
            items[name] = (await self._reader.readexactly(int(length) + 2))[:-2]
        return items

    async def _until_end(self) -> AsyncIterator[bytes]:
        while (line := await self._line()) != b"END":
            if not line.startswith((b"VALUE ", b"STAT ", b"key=")):
                raise ConnectionResetError(f"it says {line[:200].decode(errors='replace')!r}")
            yield line

    async def _line(self) -> bytes:
        line = await self._reader.readuntil(b"\n")
        self._lines += 1
        return line.strip()


def _command(verb: bytes, key: bytes, entry: Entry | None) -> bytes:
    if entry is None:
        return b"delete %b\r\n" % name_of(key)
    item = _HEADER.pack(entry.deadline or 0, len(key)) + key + entry.value
    return b"%b %b 0 %d %d\r\n%b\r\n" % (verb, name_of(key), _expiry(entry.deadline), len(item), item)


def _expiry(deadline: int | None) -> int:
    """Return an item's expiry time: a little after the deadline, as Memcached's clock is coarse.

    Memcached cannot hold a date past 2038, so such an item gets none.
    """
    if deadline is None or (date := deadline // 1000 + 3) >= 2**31:
        return 0
    return max(1, left) if (left := date - int(time.time())) <= _LONGEST_RELATIVE else date
