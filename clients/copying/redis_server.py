"""One connection to a Redis server, as the source of an import or the target of an export.

A source needs only reading commands, and no transaction, which a full Redis and a read-only user are refused.
redis-py reads the URL and makes the TLS context. Its own connection is too slow at long pipelines.
"""

from __future__ import annotations

import asyncio
import hashlib
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

import hiredis
from hiredis import ReplyError
from redis.asyncio import connection as redis
from redis.exceptions import RedisError

from distcache.clients.copying.databases import RESUMES, TIMEOUT, Command, code_of, is_outage, text_of
from distcache.core import urls
from distcache.core.errors import ConfigError, DistCacheError, SetupError, UnavailableError

# Progress files hold a digest of so many keys, so the number has to stay.
_INCARNATION_KEYS = 200
# A guard against a server that lets `SELECT` name any database.
_MAX_DATABASES = 1024
_RECEIVE_BYTES = 1 << 18
_INCOMPLETE = False


class NoDatabaseError(SetupError):
    """A server lacks the database that was asked for."""


@dataclass(frozen=True)
class Endpoint:
    """Where a Redis server is, and how to log in to it."""

    # Safe to print.
    name: str
    # None if the URL names none.
    database: int | None
    options: Mapping[str, Any] = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Endpoint:
        options = {"socket_timeout": TIMEOUT, "socket_connect_timeout": TIMEOUT, **urls.redis_options(url)}
        return cls(urls.redacted(url.strip()), options.pop("db", None), options)

    @property
    def address(self) -> tuple[object, ...]:
        return tuple(map(self.options.get, ("host", "port", "path")))

    @property
    def uses_tls(self) -> bool:
        return self.options["connection_class"] is redis.SSLConnection

    def peer(self, host: str, port: int) -> Endpoint:
        """Return another member of the same cluster, reached with the same credentials."""
        options = {name: value for name, value in self.options.items() if name != "path"}
        options.update(host=host, port=port)
        if not self.uses_tls:
            options["connection_class"] = redis.Connection
        return Endpoint(f"{host}:{port}", self.database, options)


class RedisServer:
    """A connection that is never made again, so that no restart goes unnoticed. Tasks may share it."""

    bytes_at_once = 64 << 10

    def __init__(self, endpoint: Endpoint, verb: str) -> None:
        self.endpoint = endpoint
        self.database = endpoint.database or 0
        self._failure = f"cannot {verb} the Redis at {endpoint.name}"
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._parser = hiredis.Reader()
        self._turn = asyncio.Lock()

    async def open(self) -> None:
        """Connect, log in, and select the database."""
        options = dict(self.endpoint.options)
        try:
            settings = options.pop("connection_class")(**options)
            if "path" in options:
                opening = asyncio.open_unix_connection(settings.path)
            else:
                tls = settings.ssl_context.get() if self.endpoint.uses_tls else None
                opening = asyncio.open_connection(settings.host, settings.port, ssl=tls)
            self._streams = await asyncio.wait_for(opening, options["socket_connect_timeout"])
        except (OSError, ValueError, RedisError, asyncio.TimeoutError) as error:
            raise self._lost(error) from None
        if settings.username or settings.password:
            words = [*filter(None, [settings.username]), settings.password or ""]
            # The error is not shown, since a server that does not know `AUTH` quotes the password in it.
            if await self._exchange([(b"AUTH", *map(str.encode, words))]) != [b"OK"]:
                raise self._refuses_login()
        if self.database:
            (reply,) = await self.run([(b"SELECT", b"%d" % self.database)])
            if isinstance(reply, ReplyError) and code_of(reply) == "NOPERM":
                raise self._refusal(reply)
            if isinstance(reply, ReplyError):
                lack = f"it has no database {self.database} ({text_of(reply)})"
                raise NoDatabaseError(f"{self._failure}: {lack}")

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].transport.abort()

    async def run(self, commands: Sequence[Command]) -> list[Any]:
        replies = await self._exchange(commands)
        for reply in replies:
            if isinstance(reply, ReplyError) and (is_outage(reply) or code_of(reply) == "NOAUTH"):
                raise self._refusal(reply)
        return replies

    async def call(self, *words: str | int) -> Any:
        """Return the reply to one command, and raise if it is refused."""
        (reply,) = await self.run([tuple(str(word).encode() for word in words)])
        if isinstance(reply, ReplyError):
            raise self._refusal(reply)
        return reply

    async def _exchange(self, commands: Sequence[tuple[Any, ...]]) -> list[Any]:
        assert self._streams is not None
        (reader, writer), replies = self._streams, list[Any]()
        timeout = self.endpoint.options["socket_timeout"]
        async with self._turn:
            try:
                if writer.is_closing():
                    raise ConnectionResetError("the connection is closed")
                writer.write(b"".join(map(hiredis.pack_command, commands)))
                while len(replies) < len(commands):
                    if (reply := self._parser.gets()) is not _INCOMPLETE:
                        replies.append(reply)
                    elif data := await asyncio.wait_for(reader.read(_RECEIVE_BYTES), timeout):
                        self._parser.feed(data)
                    else:
                        raise ConnectionResetError("it has closed the connection")
            except (OSError, hiredis.ProtocolError, asyncio.TimeoutError) as error:
                # Another task would take the late replies for its own.
                self.close()
                raise self._lost(error) from None
        return replies

    def _lost(self, error: Exception) -> DistCacheError:
        cause = str(error).rstrip(". ") or "it does not answer"
        return UnavailableError(f"{self._failure}: {cause}; once that is fixed, {RESUMES}")

    def _refuses_login(self) -> DistCacheError:
        return SetupError(f"{self._failure}: it refuses the login; check the URL's user and password")

    def _refusal(self, error: ReplyError) -> DistCacheError:
        match code_of(error):
            case "NOAUTH":
                return self._refuses_login()
            case "NOPERM":
                return SetupError(f"{self._failure}: {text_of(error)}; grant that with ACL SETUSER")
        return self._lost(error)

    async def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        following, keys = await self.call("SCAN", cursor, "COUNT", count)
        return int(following), keys

    async def size(self) -> int:
        return int(await self.call("DBSIZE"))

    async def info(self) -> dict[str, str]:
        """Return the fields of `INFO`, or none if the server refuses it, as it does to a read-only user."""
        (reply,) = await self.run([(b"INFO",)])
        lines = reply.decode(errors="replace").splitlines() if isinstance(reply, bytes) else []
        return dict(line.split(":", 1) for line in lines if ":" in line)

    async def is_in_cluster(self) -> bool:
        """Return whether it is a member of a Redis Cluster. Raise for a Sentinel, which has no keys."""
        if (mode := await self._mode()) == "sentinel":
            name = self.endpoint.name
            raise ConfigError(f"{name} is a Sentinel; give the URL of the master that it watches")
        return mode == "cluster"

    async def _mode(self) -> str:
        """Return `standalone`, `cluster` or `sentinel`. Every user may send `HELLO`, which Redis 5 lacks."""
        info = await self.info()
        if mode := info.get("redis_mode") or info.get("server_mode"):
            return mode
        (hello,) = await self.run([(b"HELLO", b"2")])
        if not isinstance(hello, list) or b"mode" not in hello:
            raise SetupError(
                f"cannot tell whether {self.endpoint.name} is part of a Redis Cluster; allow INFO or HELLO"
            )
        return str(hello[hello.index(b"mode") + 1].decode())

    async def incarnation(self) -> str:
        """Return a text that changes when the server restarts, and with it the meaning of its cursors.

        Without `INFO`, the first keys in the order of `SCAN` serve: each run seeds its hash table anew.
        """
        if run := (await self.info()).get("run_id"):
            return run
        return hashlib.sha256(repr(await self.scan(0, _INCARNATION_KEYS)).encode()).hexdigest()

    async def other_databases(self) -> dict[int, int] | None:
        """Return the number of keys in each other database that has any, or None if the user may not ask."""
        sizes = {}
        if info := await self.info():
            for name, text in info.items():
                if name.startswith("db") and name[2:].isdigit():
                    sizes[int(name[2:])] = int(text.split(",")[0].removeprefix("keys="))
        else:
            for number in range(_MAX_DATABASES):
                selected, size = await self.run([(b"SELECT", b"%d" % number), (b"DBSIZE",)])
                if isinstance(selected, ReplyError):
                    if not sizes:
                        return None
                    break
                sizes[number] = size
            await self.call("SELECT", self.database)
        return {number: size for number, size in sizes.items() if size and number != self.database}


@asynccontextmanager
async def connected(endpoint: Endpoint, verb: str = "read") -> AsyncIterator[RedisServer]:
    """Connect to a server for the block. Its errors say that we cannot `verb` it."""
    server = RedisServer(endpoint, verb)
    try:
        await server.open()
        yield server
    finally:
        server.close()
