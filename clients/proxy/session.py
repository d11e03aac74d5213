"""Answers the commands that need no server, such as PING, AUTH and HELLO, for one connection to the proxy."""

from __future__ import annotations

import hmac
import time
from collections.abc import Callable, Mapping

from distcache.clients.calls.commands import database_number
from distcache.clients.proxy import resp
from distcache.core.errors import CommandError
from distcache.core.protocol import wire
from distcache.core.protocol.command_table import TABLE

# The version of Redis that the proxy reports. Clients decide by it which commands to send.
REDIS_VERSION = b"7.0.0"
NO_AUTH = resp.error("Authentication required.", "NOAUTH")
_WRONG_PASSWORD = resp.error("invalid username-password pair or user is disabled.", "WRONGPASS")
_BAD_NAME = resp.error("Client names cannot contain spaces, newlines or special characters.")
# What redis-benchmark asks for. The proxy itself stores nothing.
_SETTINGS = {b"save": b"", b"appendonly": b"no", b"databases": b"%d" % wire.DATABASES}
_ALLOWED_WITHOUT_AUTH = {name for name, spec in TABLE.items() if spec.no_auth}

Stats = Callable[[], dict[str, int]]


class Session:
    """One connection's state: its RESP version, its database, its name, and whether it has authenticated."""

    def __init__(self, number: int, password: bytes | None, stats: Stats) -> None:
        self.protocol = 2
        # It has authenticated, or need not.
        self.is_authenticated = password is None
        # The connection is to be closed.
        self.should_close = False
        # The selected database, and what the stored names of its keys start with.
        self.database = 0
        self.prefix = b""
        self._number = number
        self._password = password
        self._stats = stats
        self._name = b""

    def screen(self, name: bytes) -> bytes | None:
        """Return the reply to a command that this connection may not send, or None if it may."""
        if name in (b"post", b"host:"):
            # A web page has made a browser send this, and commands would follow in the body.
            self.should_close = True
            return b""
        return None if self.is_authenticated or name in _ALLOWED_WITHOUT_AUTH else NO_AUTH

    def answer(self, words: list[bytes]) -> bytes:
        """Answer one of its commands, whose arity is right."""
        return _HANDLERS[words[0].lower()](self, words[1:])

    def _auth(self, arguments: list[bytes]) -> bytes:
        *user, password = arguments
        if self._password is None and not user:
            return resp.error("AUTH <password> called without any password configured for the default user.")
        if user not in ([], [b"default"]) or not hmac.compare_digest(password, self._password or password):
            return _WRONG_PASSWORD
        self.is_authenticated = True
        return resp.OK

    def _hello(self, arguments: list[bytes]) -> bytes:
        version, *options = arguments or [b"%d" % self.protocol]
        if version not in (b"2", b"3"):
            return resp.error("unsupported protocol version", "NOPROTO")
        while options:
            option, *options = options
            if option.lower() == b"auth" and len(options) >= 2:
                reply, options = self._auth(options[:2]), options[2:]
            elif option.lower() == b"setname" and options:
                reply = self._rename(options.pop(0))
            else:
                reply = resp.error(f"Syntax error in HELLO option {resp.quoted(option)}")
            if reply != resp.OK:
                return reply
        if not self.is_authenticated:
            return NO_AUTH
        self.protocol = int(version)
        facts = {
            b"server": resp.bulk(b"redis"),
            b"version": resp.bulk(REDIS_VERSION),
            b"proto": resp.number(self.protocol),
            b"id": resp.number(self._number),
            b"mode": resp.bulk(b"standalone"),
            b"role": resp.bulk(b"master"),
            b"modules": resp.array([]),
        }
        return resp.mapping(facts, self.protocol)

    def _rename(self, name: bytes) -> bytes:
        if not all(0x21 <= byte <= 0x7E for byte in name):
            return _BAD_NAME
        self._name = name
        return resp.OK

    def _client(self, arguments: list[bytes]) -> bytes:
        match arguments[0].lower(), arguments[1:]:
            case b"setname", [name]:
                return self._rename(name)
            case b"getname", []:
                return resp.bulk(self._name) if self._name else resp.NULL
            case b"id", []:
                return resp.number(self._number)
            case b"setinfo", [_, _]:
                return resp.OK
        return resp.error(
            f"unknown subcommand or wrong number of arguments for CLIENT {resp.quoted(arguments[0])}; "
            "DistCache has only SETNAME, GETNAME, SETINFO and ID"
        )

    def _config_get(self, arguments: list[bytes]) -> bytes:
        names = [name for name in map(bytes.lower, arguments[1:]) if name in _SETTINGS]
        return resp.mapping({name: resp.bulk(_SETTINGS[name]) for name in names}, self.protocol)

    def info(
        self, arguments: list[bytes], of_stores: Mapping[str, Mapping[str, object]] | None = None
    ) -> bytes:
        """Return the reply to INFO. Sections from the stores take the place of the proxy's stand-ins."""
        own: dict[str, Mapping[str, object]] = {
            "server": {"redis_version": REDIS_VERSION.decode(), "redis_mode": "standalone"},
            "persistence": {"loading": 0},
            "replication": {"role": "master"},
            "distcache": self._stats(),
        }
        wanted = set(map(bytes.lower, arguments))
        everything = not wanted or wanted & {b"all", b"default", b"everything"}
        sections = {name: facts for name, facts in own.items() if everything or name.encode() in wanted}
        text = "\r\n".join(
            f"# {name.title()}\r\n" + "".join(f"{key}:{value}\r\n" for key, value in facts.items())
            for name, facts in {**sections, **(of_stores or {})}.items()
        ).encode()
        return resp.bulk(text) if self.protocol == 2 else b"=%d\r\ntxt:%b\r\n" % (len(text) + 4, text)

    def _select(self, arguments: list[bytes]) -> bytes:
        try:
            self.database = database_number(arguments[0])
        except CommandError as error:
            return resp.error(str(error))
        self.prefix = wire.database_prefix(self.database)
        return resp.OK

    def _quit(self, _: list[bytes]) -> bytes:
        self.should_close = True
        return resp.OK

    def _reset(self, _: list[bytes]) -> bytes:
        self.protocol, self.is_authenticated, self._name = 2, self._password is None, b""
        self._select([b"0"])
        return b"+RESET\r\n"


def _time(_: Session, __: list[bytes]) -> bytes:
    return resp.array([resp.bulk(b"%d" % part) for part in divmod(time.time_ns() // 1000, 10**6)])


_HANDLERS: dict[bytes, Callable[[Session, list[bytes]], bytes]] = {
    b"ping": lambda _, arguments: resp.bulk(arguments[0]) if arguments else b"+PONG\r\n",
    b"echo": lambda _, arguments: resp.bulk(arguments[0]),
    b"time": _time,
    b"select": Session._select,
    b"auth": Session._auth,
    b"hello": Session._hello,
    b"client": Session._client,
    b"config": Session._config_get,
    b"command": lambda *_: resp.array([]),
    b"info": Session.info,
    b"quit": Session._quit,
    b"reset": Session._reset,
}
