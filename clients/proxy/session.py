"""Answers the commands that need no server, such as PING, AUTH and HELLO, for one connection to the proxy."""

from __future__ import annotations

import hmac
from collections.abc import Callable

from distcache.clients.proxy import resp
from distcache.core.protocol.command_specs import arity_error
from distcache.core.protocol.command_table import TABLE

# The version of Redis that the proxy reports. Clients decide by it which commands to send.
REDIS_VERSION = b"7.0.0"
NO_AUTH = resp.error("Authentication required.", "NOAUTH")
_WRONG_PASSWORD = resp.error("invalid username-password pair or user is disabled.", "WRONGPASS")
_BAD_NAME = resp.error("Client names cannot contain spaces, newlines or special characters.")
_NO_MULTI = resp.error(
    "DistCache has no transactions: MULTI is refused, and so is every command up to EXEC or DISCARD; "
    "send the commands without MULTI (in redis-py, pipeline(transaction=False))"
)
_BEHIND_MULTI = resp.error("not run, as it follows a MULTI that was refused; end that with DISCARD")
_ABORTED = resp.error(
    "Transaction discarded: DistCache has no transactions. Nothing was applied", "EXECABORT"
)
_NO_WATCH = resp.error("DistCache has no transactions: WATCH is refused, and no key is watched")
# What redis-benchmark asks for. The proxy itself stores nothing.
_SETTINGS = {b"save": b"", b"appendonly": b"no", b"databases": b"1"}
_ALLOWED_WITHOUT_AUTH = {name for name, spec in TABLE.items() if spec.no_auth}

Stats = Callable[[], dict[str, int]]


class Session:
    """One connection's state: its RESP version, its name, and whether it has authenticated."""

    def __init__(self, number: int, password: bytes | None, stats: Stats) -> None:
        self.protocol = 2
        # It has authenticated, or need not.
        self.is_authenticated = password is None
        # The connection is to be closed.
        self.should_close = False
        # True from a refused MULTI to its end, since clients send what follows without waiting for its reply.
        self._in_multi = False
        self._number = number
        self._password = password
        self._stats = stats
        self._name = b""

    @property
    def serves_keys(self) -> bool:
        """Whether commands on keys may be carried out now."""
        return self.is_authenticated and not self._in_multi

    def answer(self, words: list[bytes]) -> bytes:
        """Answer a command that is not on keys, or any command unless `serves_keys`."""
        name, arguments = words[0].lower(), words[1:]
        if name in (b"post", b"host:"):
            # A web page has made a browser send this, and commands would follow in the body.
            self.should_close = True
            return b""
        if not self.is_authenticated and name not in _ALLOWED_WITHOUT_AUTH:
            return NO_AUTH
        if self._in_multi and name not in (b"exec", b"discard", b"quit", b"reset"):
            return _BEHIND_MULTI
        if name not in _HANDLERS:
            return resp.error(
                f"unknown command {resp.quoted(words[0])}: DistCache serves string commands only"
            )
        if not TABLE[name].accepts(len(words)):
            return resp.error(arity_error(name))
        return _HANDLERS[name](self, arguments)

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
            f"unknown subcommand or wrong number of arguments for CLIENT {resp.quoted(arguments[0])}"
        )

    def _config(self, arguments: list[bytes]) -> bytes:
        if arguments[0].lower() != b"get":
            return resp.error(f"unknown subcommand CONFIG {resp.quoted(arguments[0])}")
        names = [name for name in map(bytes.lower, arguments[1:]) if name in _SETTINGS]
        return resp.mapping({name: resp.bulk(_SETTINGS[name]) for name in names}, self.protocol)

    def _info(self, arguments: list[bytes]) -> bytes:
        sections: dict[bytes, dict[str, int] | dict[str, str]] = {
            b"server": {"redis_version": REDIS_VERSION.decode(), "redis_mode": "standalone"},
            b"persistence": {"loading": 0},
            b"replication": {"role": "master"},
            b"distcache": self._stats(),
        }
        wanted = set(map(bytes.lower, arguments))
        everything = not wanted or wanted & {b"all", b"default", b"everything"}
        text = "\r\n".join(
            f"# {name.decode().title()}\r\n" + "".join(f"{key}:{value}\r\n" for key, value in facts.items())
            for name, facts in sections.items()
            if everything or name in wanted
        ).encode()
        return resp.bulk(text) if self.protocol == 2 else b"=%d\r\ntxt:%b\r\n" % (len(text) + 4, text)

    def _multi(self, _: list[bytes]) -> bytes:
        self._in_multi = True
        return _NO_MULTI

    def _exec(self, _: list[bytes]) -> bytes:
        was_open, self._in_multi = self._in_multi, False
        return _ABORTED if was_open else resp.error("EXEC without MULTI")

    def _discard(self, _: list[bytes]) -> bytes:
        was_open, self._in_multi = self._in_multi, False
        return resp.OK if was_open else resp.error("DISCARD without MULTI")

    def _quit(self, _: list[bytes]) -> bytes:
        self.should_close = True
        return resp.OK

    def _reset(self, _: list[bytes]) -> bytes:
        self.protocol, self.is_authenticated, self._name = 2, self._password is None, b""
        self._in_multi = False
        return b"+RESET\r\n"


def _select(_: Session, arguments: list[bytes]) -> bytes:
    return resp.OK if arguments[0] == b"0" else resp.error("DB index is out of range")


_HANDLERS: dict[bytes, Callable[[Session, list[bytes]], bytes]] = {
    b"ping": lambda _, arguments: resp.bulk(arguments[0]) if arguments else b"+PONG\r\n",
    b"echo": lambda _, arguments: resp.bulk(arguments[0]),
    b"select": _select,
    b"auth": Session._auth,
    b"hello": Session._hello,
    b"client": Session._client,
    b"config": Session._config,
    b"command": lambda *_: resp.array([]),
    b"info": Session._info,
    b"multi": Session._multi,
    b"exec": Session._exec,
    b"discard": Session._discard,
    b"watch": lambda *_: _NO_WATCH,
    b"unwatch": lambda *_: resp.OK,
    b"quit": Session._quit,
    b"reset": Session._reset,
}
