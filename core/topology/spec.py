"""The keys and values that a topology file may have. Every scalar arrives as text."""

from __future__ import annotations

import ipaddress
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from distcache.core.address import Address
from distcache.core.errors import ConfigError

FORMAT_VERSION = 1
# A node is one byte on the wire.
MAX_NODES = 256


def _matching(pattern: str, remedy: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(remedy)
        return text

    return AfterValidator(check)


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


def _version(text: Any) -> Any:
    if text != str(FORMAT_VERSION):
        raise ValueError(f"this release reads version {FORMAT_VERSION}")
    return text


def _counted(value: Any) -> Any:
    """A count stands for that many entries with nothing but defaults."""
    if not isinstance(value, str):
        return value
    if not re.fullmatch("[0-9]{1,3}", value) or int(value) > MAX_NODES:
        raise ValueError(f"write a list, or a count up to {MAX_NODES}")
    return [{} for _ in range(int(value))]


def _digits(value: Any) -> Any:
    """pydantic alone would take 2.000 for 2."""
    if isinstance(value, str) and not re.fullmatch("-?[0-9]{1,18}", value):
        raise ValueError("write a whole number, in digits only")
    return value


def _plain_port(text: str) -> str:
    return "/".join(str(int(part)) for part in text.split("/"))


_Lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
_Upper = BeforeValidator(lambda value: value.upper() if isinstance(value, str) else value)
_Counted = BeforeValidator(_counted)

Name = Annotated[
    str, _matching("[A-Za-z0-9][A-Za-z0-9._-]{0,62}", "use up to 63 letters, digits, '.', '_' or '-'")
]
PortName = Annotated[
    str,
    _matching(
        "[0-9]{1,2}/[0-7]|[0-9]{1,3}", "write a front-panel port such as 1/0, or a device port such as 132"
    ),
    AfterValidator(_plain_port),
]
Mac = Annotated[
    str, _Lower, _matching("[0-9a-f]{2}(:[0-9a-f]{2}){5}", "write a MAC such as 02:00:00:00:00:01")
]
Whole = Annotated[int, BeforeValidator(_digits)]
Interface = Annotated[str, _matching("[A-Za-z0-9._-]{1,15}", "write an interface's name, such as eth1")]
Ipv4 = Annotated[str, AfterValidator(_ipv4)]
Endpoint = Annotated[str, AfterValidator(_endpoint)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid")


class WireSpec(_Section):
    port: PortName | None = None
    speed: Annotated[Literal["1G", "10G", "25G", "40G", "50G", "100G", "200G", "400G"], _Upper] = "10G"
    fec: Annotated[Literal["none", "fc", "rs"], _Lower] = "none"


class UplinkSpec(WireSpec):
    spine: Name
    spine_port: PortName | None = None


class ClientSpec(WireSpec):
    name: Name | None = None
    address: Ipv4 | None = None
    mac: Mac | None = None


class ServerSpec(ClientSpec):
    shim: Endpoint | None = None


class SwitchSpec(_Section):
    name: Name | None = None
    chip: Annotated[Literal["tofino", "tofino2"], _Lower] = "tofino"
    # In any unit. The limits keep the ratio of two finite.
    capacity: float = Field(1.0, ge=1e-6, le=1e15, allow_inf_nan=False)
    mac: Mac | None = None
    agent: Endpoint | None = None


class LeafSpec(SwitchSpec):
    servers: Annotated[list[ServerSpec], _Counted] = []
    clients: Annotated[list[ClientSpec], _Counted] = []
    uplinks: list[UplinkSpec] | None = None


class CableSpec(WireSpec):
    port: PortName
    spine_port: PortName


class HardwareSpec(_Section):
    spine_bfrt: Endpoint
    leaf_bfrt: Endpoint
    server_interface: Interface
    client_interface: Interface


class TestbedSpec(_Section):
    more_cables: list[CableSpec] = []
    hardware: HardwareSpec | None = None


class TopologySpec(_Section):
    version: Annotated[int, BeforeValidator(_version)]
    service: Ipv4 = "198.18.0.1"
    cache_size: Whole = Field(256, ge=0)
    hot_threshold: Whole = Field(4, ge=1, le=65535)
    # The CACHE_SLOTS that the programs were built with.
    cache_slots: Whole = Field(32768, ge=1, le=65536)
    partition: Annotated[Literal["consistency", "availability"], _Lower] = "consistency"
    mechanism: Annotated[Literal["nocache", "partition", "replication", "distcache", "adaptive"], _Lower] = (
        "distcache"
    )
    allow_plaintext: bool = False
    spines: Annotated[list[SwitchSpec], _Counted] = Field(min_length=1, max_length=MAX_NODES)
    leaves: list[LeafSpec] = Field(min_length=1, max_length=2 * MAX_NODES)
    testbed: TestbedSpec | None = None
