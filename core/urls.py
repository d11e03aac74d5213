"""Reads the URL of a store: checks it, says where it leads, and prints it without its secrets.

No message here quotes a part of a URL that was refused, since any part may be a piece of a password.
"""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import SplitResult, parse_qsl, unquote, unquote_plus, urlencode, urlsplit

from distcache.core.address import Address
from distcache.core.errors import ConfigError, StoreKind

MEMCACHED_SCHEME = "memcached://"
_REDIS_PORT = 6379
_SENTINEL_PORT = 26379
_SENTINEL_SUFFIX = "+sentinel"
_HIDDEN = "***"
_SCHEME = re.compile(r"(?i)(rediss?(?:\+sentinel)?|unix|memcached)://")
_HOST_AND_DATABASE = re.compile(r"([\w.-]*|\[[0-9a-f:.]+\])(:\d{1,5})?(/\d*)?", re.ASCII | re.IGNORECASE)
_SENTINEL = re.compile(r"(\w[\w.-]*|\[[0-9a-f:.]+\])(?::(\d{1,5}))?", re.ASCII | re.IGNORECASE)
_SENTINELS_AND_MASTER = re.compile(
    rf"{_SENTINEL.pattern}(,{_SENTINEL.pattern})*(/[\w.%-]*(/\d*)?)?", re.ASCII | re.IGNORECASE
)
# The scheme with any login, the list of hosts, and the rest.
_AROUND_HOSTS = re.compile(r"([^/]*//(?:[^/?]*@)?)([^/?]*)(.*)", re.DOTALL)
_SENTINEL_FORM = "redis+sentinel://HOST:PORT,HOST:PORT/MASTER_NAME"
_SOCKET_PATH = re.compile(r"/[\w./%+ -]*")
_ESCAPES = "in a password, write / as %2F, ? as %3F, # as %23, @ as %40, & as %26, [ as %5B and ] as %5D"

# Each kind of value is a pattern and its description.
_TEXT = (".+", "some text")
_NUMBER = ("[0-9]{1,9}", "a whole number")
_SECONDS = (r"[0-9]*\.?[0-9]+", "a number of seconds")
_FLAG = ("(?i)true|false|yes|no|[tfyn01]", "true or false")
# redis-py takes more options, but some need a Python object, and others change what a reply looks like.
_COMMON_OPTIONS = {
    "db": _NUMBER,
    "username": _TEXT,
    "password": _TEXT,
    "client_name": _TEXT,
    "protocol": ("[23]", "2 or 3"),
    "socket_timeout": _SECONDS,
    "socket_connect_timeout": _SECONDS,
    "socket_read_size": _NUMBER,
    "retry_on_timeout": _FLAG,
    "health_check_interval": _NUMBER,
    "max_connections": _NUMBER,
}
_TCP_OPTIONS = {**_COMMON_OPTIONS, "socket_keepalive": _FLAG}
_OPTIONS = {
    "unix": _COMMON_OPTIONS,
    "redis": _TCP_OPTIONS,
    "rediss": {
        **_TCP_OPTIONS,
        "ssl_ca_certs": _TEXT,
        "ssl_ca_data": _TEXT,
        "ssl_ca_path": _TEXT,
        "ssl_certfile": _TEXT,
        "ssl_keyfile": _TEXT,
        "ssl_password": _TEXT,
        "ssl_cert_reqs": ("none|optional|required", "none, optional or required"),
        "ssl_check_hostname": _FLAG,
        "ssl_ciphers": _TEXT,
        "ssl_min_version": _NUMBER,
    },
}
# DistCache reads these itself, and only in the URL of a store.
_STORE_OPTIONS = {"wait_for_replicas": _NUMBER}
_SENTINEL_OPTIONS = {"sentinel_username": _TEXT, "sentinel_password": _TEXT}
_OPTIONS_OF_STORES = {
    **{scheme: {**options, **_STORE_OPTIONS} for scheme, options in _OPTIONS.items()},
    **{
        scheme + _SENTINEL_SUFFIX: {**_OPTIONS[scheme], **_STORE_OPTIONS, **_SENTINEL_OPTIONS}
        for scheme in ("redis", "rediss")
    },
}
# These are a pool's, or would make redis-py reconnect or send commands of its own.
_IGNORED_OPTIONS = {"retry_on_timeout", "health_check_interval", "max_connections", "client_name"}


@dataclass(frozen=True)
class Sentinels:
    """The Sentinels that know where a store is, and the login that they take."""

    addresses: tuple[Address, ...]
    # The name under which they watch its master.
    master: str
    username: str = field(default="", repr=False)
    password: str = field(default="", repr=False)


@dataclass(frozen=True)
class RedisStoreUrl:
    """The URL of a Redis store, split into what redis-py reads and what DistCache adds."""

    # Without DistCache's options. If there are Sentinels, its host is a placeholder.
    plain: SplitResult = field(repr=False)
    sentinels: Sentinels | None
    wait_for_replicas: int

    def direct(self, master: Address | None = None) -> str:
        """Return the URL as redis-py takes it. With Sentinels, it leads to the store only given `master`."""
        scheme, netloc, path, query, _ = self.plain
        if master is not None:
            login, at, _ = netloc.rpartition("@")
            netloc = f"{login}{at}{f'[{master.host}]' if ':' in master.host else master.host}:{master.port}"
        return f"{scheme}://{netloc}{path}{'?' * bool(query)}{query}"


class StoreLocation(NamedTuple):
    """Where a store's URL leads."""

    kind: StoreKind
    # A host and port, the path of a Unix socket, or the Sentinels that know the address.
    address: Address | str | Sentinels
    database: int = 0


def store_kind(url: str) -> StoreKind:
    """Return the kind of store by the URL's scheme alone. An unknown one is left to Redis's check."""
    return StoreKind.MEMCACHED if url.startswith(MEMCACHED_SCHEME) else StoreKind.REDIS


def store_location(url: str) -> StoreLocation:
    """Return where the URL leads, or raise `ConfigError` if a shim cannot use it."""
    if store_kind(url) is StoreKind.MEMCACHED:
        return StoreLocation(StoreKind.MEMCACHED, memcached_address(url))
    store = redis_store(url)
    parts = store.plain
    database = dict(parse_qsl(parts.query)).get("db")
    if parts.scheme == "unix":
        return StoreLocation(StoreKind.REDIS, unquote(parts.path), int(database or 0))
    address = store.sentinels or Address(parts.hostname or "localhost", parts.port or _REDIS_PORT)
    return StoreLocation(StoreKind.REDIS, address, int(database or parts.path.strip("/") or 0))


def memcached_address(url: str) -> Address:
    """Return the address in a memcached:// URL, or raise `ConfigError`."""
    try:
        return Address.parse(url.removeprefix(MEMCACHED_SCHEME).rstrip("/"))
    except ConfigError:
        raise ConfigError("write memcached://HOST:PORT, with no user, password, path or option") from None


def redis_store(url: str) -> RedisStoreUrl:
    """Read the URL of a Redis store, which may name Sentinels, or raise `ConfigError`."""
    try:
        return _read_store(url)
    except ConfigError as error:
        raise ConfigError(f"the Redis URL will not do: {error}") from None


def passwords(url: str) -> set[str]:
    """Return the passwords in a store's URL, both as they are written and as they are meant."""
    login = re.findall(r"^[^/]*//[^:/?]*:([^/?]+)@", url)
    options = re.findall(r"[?&]\w*password=([^&]+)", url)
    return {*login, *options, *map(unquote, login + options), *map(unquote_plus, options)}


def redis_options(url: str) -> dict[str, Any]:
    """Check a Redis URL, and return the settings of one asyncio connection of redis-py, in RESP2.

    `connection_class` is the class to make, and the other items are its arguments.
    """
    # redis-py is slow to import, and checking a topology does not need it.
    from redis.asyncio import connection

    check_redis_url(url)
    parsed = connection.parse_url(with_lower_case_scheme(url))
    given = {name: value for name, value in parsed.items() if name not in _IGNORED_OPTIONS}
    return {"connection_class": connection.Connection, **given, "protocol": 2}


def with_lower_case_scheme(url: str) -> str:
    """Return the URL as every release of redis-py reads it. Some refuse a scheme in capitals."""
    scheme, separator, rest = url.partition("://")
    return scheme.lower() + separator + rest


def redacted(url: str) -> str:
    """Return the URL without its user, password and options, so that it is safe to print.

    The URL may be malformed. Where a password cannot be told from the address, the address is hidden too.
    """
    scheme = _SCHEME.match(url)
    if not scheme:
        return _HIDDEN
    credentials, at, rest = url[scheme.end() :].rpartition("@")
    address = re.split("[?#]", rest)[0]
    shape = _SOCKET_PATH if scheme[1].lower() == "unix" else _HOST_AND_DATABASE
    if _names_sentinels(url):
        shape = _SENTINELS_AND_MASTER
    # After a `?`, the last `@` may lie inside a password that is given as an option.
    if re.search("[?#]|password=", credentials) or not shape.fullmatch(address):
        return scheme[0] + _HIDDEN
    return scheme[0] + (f"{_HIDDEN}@" if at else "") + address


def check_redis_url(url: str) -> None:
    """Raise `ConfigError` if redis-py would refuse the URL, or read it otherwise than it was meant."""
    try:
        if _names_sentinels(url):
            raise ConfigError("it names Sentinels; give the redis:// URL of the master that they watch")
        parts = _split(url, _OPTIONS)
        _check_address(parts)
        if "wait_for_replicas" in dict(parse_qsl(parts.query)):
            raise ConfigError("its option wait_for_replicas is only for a server's `store`; remove it")
        _checked_options(parts, _OPTIONS[parts.scheme])
    except ConfigError as error:
        raise ConfigError(f"the Redis URL will not do: {error}") from None


def _names_sentinels(url: str) -> bool:
    return url.partition("://")[0].lower() in ("redis+sentinel", "rediss+sentinel") and "://" in url


def _read_store(url: str) -> RedisStoreUrl:
    hosts = master = ""
    if _names_sentinels(url) and (pieces := _AROUND_HOSTS.fullmatch(url)):
        # urlsplit cannot read a list of hosts.
        url, hosts = f"{pieces[1]}master{pieces[3]}", pieces[2]
    parts = _split(url, _OPTIONS_OF_STORES)
    if _names_sentinels(url):
        master, parts = _take_master_name(parts)
    _check_address(parts)
    addresses = _sentinel_addresses(hosts) if master else ()
    options = _checked_options(parts, _OPTIONS_OF_STORES[parts.scheme])
    replicas = int(options.pop("wait_for_replicas", 0))
    username, password = (options.pop(name, "") for name in _SENTINEL_OPTIONS)
    plain = parts._replace(scheme=parts.scheme.removesuffix(_SENTINEL_SUFFIX), query=urlencode(options))
    return RedisStoreUrl(
        plain, Sentinels(addresses, master, username, password) if master else None, replicas
    )


def _take_master_name(parts: SplitResult) -> tuple[str, SplitResult]:
    """Return the name at the start of the path, and the URL with the rest of the path."""
    if "@" in parts.path:
        raise ConfigError(f"it has a / before its @; {_ESCAPES}")
    name, slash, database = parts.path.removeprefix("/").partition("/")
    # A number alone is far more likely to be a database than a name.
    if not name or (name.isdigit() and not database):
        raise ConfigError(f"it lacks the master's name; write {_SENTINEL_FORM}, and then any /DB")
    if not re.fullmatch("[0-9]{0,9}/?", database):
        raise ConfigError(f"only a database's number may follow the master's name, as in {_SENTINEL_FORM}/5")
    if re.search(r"[\x00-\x20\x7f]", master := unquote(name)):
        raise ConfigError("a master's name cannot hold a space or a control character")
    return master, parts._replace(path=slash + database)


def _sentinel_addresses(hosts: str) -> tuple[Address, ...]:
    addresses: list[Address] = []
    for number, host in enumerate(hosts.split(","), 1):
        if (address := _sentinel_address(host)) is None:
            raise ConfigError(
                f"its Sentinel number {number} must be HOST or HOST:PORT, with a port from 1 to 65535; "
                f"put only a comma between two, as in {_SENTINEL_FORM}"
            )
        if address in addresses:
            raise ConfigError(f"its Sentinel number {number} repeats an earlier one; remove it")
        addresses.append(address)
    return tuple(addresses)


def _sentinel_address(text: str) -> Address | None:
    if (found := _SENTINEL.fullmatch(text)) and 0 < (port := int(found[2] or _SENTINEL_PORT)) < 65536:
        if not found[1].startswith("["):
            return Address(found[1].lower(), port)
        with suppress(ValueError):
            return Address(str(ipaddress.IPv6Address(found[1][1:-1])), port)
    return None


def _split(url: str, schemes: Iterable[str]) -> SplitResult:
    starts = tuple(f"{scheme}://" for scheme in sorted(schemes))
    if not url.lower().startswith(starts):
        raise ConfigError(f"it must start with {', '.join(starts[:-1])} or {starts[-1]}")
    if re.search(r"[\x00-\x1f\x7f]", url.rstrip("\r\n")):
        raise ConfigError("it holds a control character; write a tab, for example, as %09")
    if "#" in url:
        raise ConfigError(f"all that follows its # would be ignored; {_ESCAPES}")
    try:
        unquote(url, errors="strict").encode()
    except UnicodeError:
        raise ConfigError("it is not UTF-8 once its escapes are read; write % itself as %25") from None
    try:
        return urlsplit(url)
    except ValueError:
        raise ConfigError(f"its host cannot be read; {_ESCAPES}") from None


def _check_address(parts: SplitResult) -> None:
    _check_socket_path(parts) if parts.scheme == "unix" else _check_host_and_database(parts)


def _check_socket_path(parts: SplitResult) -> None:
    credentials, _, host = parts.netloc.rpartition("@")
    if host not in ("", "localhost") or not parts.path.strip("/") or (credentials and "@" in parts.path):
        raise ConfigError(f"write unix:///PATH or unix://USER:PASSWORD@/PATH; {_ESCAPES}")


def _check_host_and_database(parts: SplitResult) -> None:
    if "@" in parts.path:
        raise ConfigError(f"it has a / before its @; {_ESCAPES}")
    if "," in parts.netloc.rpartition("@")[2]:
        raise ConfigError(
            f"it has several hosts, as only a store's Sentinels may: {_SENTINEL_FORM}; {_ESCAPES}"
        )
    try:
        port = parts.port
    except ValueError:
        port = 0
    if port == 0:
        raise ConfigError(f"its port must be a number from 1 to 65535; {_ESCAPES}")
    if not re.fullmatch("(/[0-9]{0,9})?/?", parts.path):
        raise ConfigError("its database must be a number alone, as in redis://127.0.0.1:6379/5")


def _checked_options(parts: SplitResult, known: Mapping[str, tuple[str, str]]) -> dict[str, str]:
    given: dict[str, str] = {}
    for name, value in parse_qsl(parts.query, keep_blank_values=True):
        if name not in known:
            raise ConfigError(
                f"it has an option that {parts.scheme}:// does not take; "
                f"the options are {', '.join(known)}; {_ESCAPES}"
            )
        if name in given:
            raise ConfigError(f"it has the option {name} twice; remove one")
        pattern, description = known[name]
        if not re.fullmatch(pattern, value, re.DOTALL):
            raise ConfigError(f"its option {name} must be {description}")
        given[name] = value
    in_path = "" if parts.scheme == "unix" else parts.path.strip("/")
    if in_path and int(given.get("db", in_path)) != int(in_path):
        raise ConfigError("its path and its option db name different databases; remove one")
    return given
