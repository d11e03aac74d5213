"""Network addresses in the form HOST:PORT, as users write them."""

from __future__ import annotations

import ipaddress
import os
import re
import socket
from typing import NamedTuple

from distcache.core.errors import ConfigError, SetupError


class Address(NamedTuple):
    """A host name or IPv4 address, and a port. Socket calls take it as it is."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, *, any_port: bool = False) -> Address:
        """Parse HOST:PORT. With `any_port` the port may be 0, for which a bind picks one."""
        match = re.fullmatch(r"([A-Za-z0-9_][A-Za-z0-9._-]*):([0-9]{1,5})", text.strip())
        if not match or not (0 if any_port else 1) <= int(match[2]) < 65536:
            raise ConfigError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:7890")
        return cls(match[1], int(match[2]))

    @classmethod
    def parse_list(cls, text: str) -> list[Address]:
        """Parse addresses that are separated by commas."""
        return [cls.parse(one) for one in text.split(",")]

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def cannot_listen(address: Address, error: OSError) -> SetupError:
    """Return the error to show for a failed bind."""
    reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    return SetupError(f"cannot listen on {address}: {reason.lower()}; free that port or choose another")


def ipv4_number(host: str) -> int:
    """Resolve a host, and return its address as a number. Raises SetupError."""
    try:
        return int.from_bytes(socket.inet_aton(socket.gethostbyname(host)), "big")
    except OSError as error:
        raise SetupError(f"cannot resolve {host}: {error.strerror}") from error
