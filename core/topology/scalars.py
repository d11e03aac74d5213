"""The types of the single values in a topology file, such as ports, addresses and sizes."""

from __future__ import annotations

import ipaddress
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator

from distcache.core.address import Address
from distcache.core.documents.fields import Lower, matching
from distcache.core.errors import ConfigError

# A node is one byte on the wire.
MAX_NODES = 256
# As in redis.conf, 1m is a million bytes and 1mb is a mebibyte.
_UNITS = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1000), ("b", 1024), ("ib", 1024))
}


def _ipv4(text: str) -> str:
    try:
        address = ipaddress.IPv4Address(text)
    except ValueError:
        raise ValueError("write an IPv4 address, such as 192.0.2.1") from None
    if address.is_loopback or address.is_multicast or address.is_unspecified or address.is_reserved:
        raise ValueError("write a unicast address that can cross the fabric, such as 192.0.2.1")
    return text


def _endpoint(text: str) -> str:
    try:
        return str(Address.parse(text))
    except ConfigError:
        raise ValueError("write HOST:PORT") from None


def _destination(text: str) -> str:
    if int(text.partition(":")[2] or 0) > 65535:
        raise ValueError("write a port up to 65535")
    return text


def _counted(value: Any) -> Any:
    """Expand a count into that many entries with nothing but defaults."""
    if not isinstance(value, str):
        return value
    if not re.fullmatch("[0-9]{1,3}", value) or int(value) > MAX_NODES:
        raise ValueError(f"write a list, or a count up to {MAX_NODES}")
    return [{} for _ in range(int(value))]


def _size(value: Any) -> Any:
    """Return the bytes of a size with one of Redis's units."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch("([0-9]{1,18}) ?([a-z]*)", value.lower())
    if not match or match[2] not in _UNITS:
        raise ValueError("write a whole number and a unit, such as 512mb or 4gb, or 0 for no limit")
    size = int(match[1]) * _UNITS[match[2]]
    if size and not 10**6 <= size <= 1 << 50:
        raise ValueError("write a size from 1mb to 1024tb, with its unit, or 0 for no limit")
    return size


def _as_number(value: object) -> object:
    """Turn digits into their number, which a Literal does not do by itself."""
    return int(value) if isinstance(value, str) and re.fullmatch("[0-9]{1,9}", value) else value


def _plain_port(text: str) -> str:
    return "/".join(str(int(part)) for part in text.split("/"))


Upper = BeforeValidator(lambda value: value.upper() if isinstance(value, str) else value)
Counted = BeforeValidator(_counted)
Numeric = BeforeValidator(_as_number)

Size = Annotated[int, BeforeValidator(_size)]
PortName = Annotated[
    str,
    matching(
        "[0-9]{1,2}/[0-7]|[0-9]{1,3}", "write a front-panel port such as 1/0, or a device port such as 132"
    ),
    AfterValidator(_plain_port),
]
Mac = Annotated[str, Lower, matching("[0-9a-f]{2}(:[0-9a-f]{2}){5}", "write a MAC such as 02:00:00:00:00:01")]
Interface = Annotated[str, matching(r"\w[\w.-]{0,14}", "write an interface's name, such as eth1")]
Ipv4 = Annotated[str, AfterValidator(_ipv4)]
Endpoint = Annotated[str, AfterValidator(_endpoint)]
Destination = Annotated[
    str,
    matching(
        r"(\w[\w.-]{0,63}@)?\w[\w.-]{0,252}(:[1-9][0-9]{0,4})?",
        "write HOST, USER@HOST or USER@HOST:PORT; the host may be one of your SSH configuration",
    ),
    AfterValidator(_destination),
]
# The SDE's scripts cannot take a space or a wildcard.
SdePath = Annotated[
    str, matching(r"(/[\w.+@-]+)+/?", "write an absolute path with no spaces, such as /opt/bf-sde-9.13.4")
]
Program = Annotated[
    str, matching(r"(/[\w.+@-]+)+|\w[\w.+-]*", "write a command or an absolute path, such as python3.11")
]
StoreUrl = Annotated[
    str,
    matching(
        r"(rediss?(\+sentinel)?|unix|memcached)://[!-~]{1,2048}",
        "write a URL such as redis://127.0.0.1:6379 or redis+sentinel://HOST,HOST/MASTER_NAME, "
        "with any space as %20",
    ),
]
Backend = Annotated[Literal["hardware", "model", "software"], Lower]
EvictionPolicy = Literal[
    "noeviction",
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
    "volatile-lru",
    "volatile-lfu",
    "volatile-random",
    "volatile-ttl",
]
