"""Reads one Redis server for an import.

Only reading commands are needed, and no transaction, which a full Redis and a read-only user are refused.
"""

from __future__ import annotations

import hashlib
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from redis import exceptions
from redis.asyncio import connection as redis

from distcache.core import urls
from distcache.core.errors import SetupError, UnavailableError

BATCH = 200
TIMEOUT = 30.0
# A guard against a server that lets `SELECT` name any database.
_MAX_DATABASES = 1024

Command = Sequence[bytes | str | int]


@dataclass(frozen=True)
class Endpoint:
    """Where a Redis server is, and how to log in to it."""

    # Safe to print.
    name: str
    database: int
    options: Mapping[str, Any] = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Endpoint:
        options = {"socket_timeout": TIMEOUT, "socket_connect_timeout": TIMEOUT, **urls.redis_options(url)}
        return cls(urls.redacted(url.strip()), options.pop("db", 0), options)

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


class Source:
    """One connection to a Redis server. It never reconnects, so no restart goes unnoticed."""

    def __init__(self, endpoint: Endpoint, connection: redis.AbstractConnection) -> None:
        self.endpoint = endpoint
        self._connection = connection

    async def pipeline(self, commands: Sequence[Command]) -> list[Any]:
        """Return a reply for each command. That of a refused command is a `ResponseError`."""
        await self._connection.send_packed_command(self._connection.pack_commands(commands))
        replies = []
        for _ in commands:
            try:
                replies.append(await self._connection.read_response())
            except exceptions.ResponseError as error:
                replies.append(error)
        return replies

    async def call(self, *command: bytes | str | int) -> Any:
        (reply,) = await self.pipeline([command])
        if isinstance(reply, exceptions.ResponseError):
            raise reply
        return reply

    async def scan(self, cursor: int) -> tuple[int, list[bytes]]:
        following, keys = await self.call("SCAN", cursor, "COUNT", BATCH)
        return int(following), keys

    async def size(self) -> int:
        return int(await self.call("DBSIZE"))

    async def info(self) -> dict[str, str]:
        """Return the fields of `INFO`, or none if the server refuses it, as it does to a read-only user."""
        (reply,) = await self.pipeline([["INFO"]])
        lines = reply.decode(errors="replace").splitlines() if isinstance(reply, bytes) else []
        return dict(line.split(":", 1) for line in lines if ":" in line)

    async def mode(self) -> str:
        """Return `standalone`, `cluster` or `sentinel`. Every user may send `HELLO`, which Redis 5 lacks."""
        info = await self.info()
        if mode := info.get("redis_mode") or info.get("server_mode"):
            return mode
        (hello,) = await self.pipeline([["HELLO", 2]])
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
        return hashlib.sha256(repr(await self.scan(0)).encode()).hexdigest()

    async def other_databases(self) -> dict[int, int] | None:
        """Return the number of keys in each other database that has any, or None if the user may not ask."""
        sizes = {}
        if info := await self.info():
            for name, text in info.items():
                if name.startswith("db") and name[2:].isdigit():
                    sizes[int(name[2:])] = int(text.split(",")[0].removeprefix("keys="))
        else:
            for number in range(_MAX_DATABASES):
                selected, size = await self.pipeline([["SELECT", number], ["DBSIZE"]])
                if isinstance(selected, exceptions.ResponseError):
                    if not sizes:
                        return None
                    break
                sizes[number] = size
            await self.call("SELECT", self.endpoint.database)
        return {number: size for number, size in sizes.items() if size and number != self.endpoint.database}


async def _select(source: Source, database: int, failure: str) -> None:
    try:
        await source.call("SELECT", database)
    except exceptions.NoPermissionError:
        raise
    except exceptions.ResponseError as error:
        raise SetupError(f"{failure}: it has no database {database} ({error}); correct the URL") from None


@asynccontextmanager
async def connected(endpoint: Endpoint) -> AsyncIterator[Source]:
    """Connect to a server. Inside the block, redis-py's errors become DistCache's and name the server."""
    options = dict(endpoint.options)
    connection = options.pop("connection_class")(**options)
    failure = f"cannot read the Redis at {endpoint.name}"
    try:
        try:
            await connection.connect()
        except (exceptions.ResponseError, exceptions.InvalidResponse):
            # A server that does not know `AUTH` quotes the password in its reply.
            raise exceptions.AuthenticationError from None
        source = Source(endpoint, connection)
        if endpoint.database:
            await _select(source, endpoint.database, failure)
        yield source
    except exceptions.AuthenticationError:
        raise SetupError(f"{failure}: it refuses the login; check the URL's user and password") from None
    except exceptions.NoPermissionError as error:
        raise SetupError(f"{failure}: {error}; grant that with ACL SETUSER") from None
    except exceptions.RedisError as error:
        raise UnavailableError(
            f"{failure}: {str(error).rstrip('. ')}; once that is fixed, the same command goes on from here"
        ) from None
    finally:
        await connection.disconnect(nowait=True)
