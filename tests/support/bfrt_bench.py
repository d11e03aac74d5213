"""A software switch that runs bfrt_probe.p4 behind its BF Runtime server, and names for what it has."""

from __future__ import annotations

import functools
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pytest

from distcache.core.errors import SetupError
from distcache.tofino.bfrt import connect
from distcache.tofino.bfrt.sde_client import load_client
from distcache.tofino.driver import BatchError, Code, Digest, DisconnectedError, Driver, Entry, Op, Update
from distcache.tofino.soft import Fabric, Program, compile_program
from distcache.tofino.soft.bfrt import BfRuntimeServer, LocalDriver

T = TypeVar("T")

PROGRAM = "bfrt_probe"
SOURCE = Path(__file__).with_name(f"{PROGRAM}.p4")
FORWARD, SMALL, ROUTES, FILTERS, CONSTANT, SEEN, VISITS, PAIRS, POLICER, RATES = (
    f"pipe.Ingress.{name}"
    for name in (
        "forward",
        "small",
        "routes",
        "filters",
        "constant",
        "seen",
        "visits",
        "pairs",
        "policer",
        "rates",
    )
)
PORT_METADATA = "pipe.IngressParser.$PORT_METADATA"
REPORT = "pipe.IngressDeparser.report"
SEND, DISCARD, MARK = "Ingress.send", "Ingress.discard", "Ingress.mark"
KEY, INDEX, WIDE = "hdr.probe.key", "hdr.probe.index", "hdr.probe.wide"
VISIT = "Ingress.visits.f1"
PACKETS, BYTES = "$COUNTER_SPEC_PKTS", "$COUNTER_SPEC_BYTES"

IN, OUT, FAR = 8, 16, 136  # Front-panel ports on both chips. FAR is in pipe 1.
TAG = 7  # Where a frame carries its tag.
TIMEOUT = 20


@functools.cache
def probe_program(chip: str) -> Program:
    return compile_program(SOURCE, chip=chip)


def sde_client() -> Any:
    """The SDE's `bfrt_grpc.client`. Skips the test where there is none."""
    try:
        return load_client()
    except SetupError as error:
        pytest.skip(str(error))


class Bench(ExitStack):
    """The switch and its server. Closing the bench closes them, and every driver that it made."""

    def __init__(self, chip: str = "tofino", pipes: int = 4, schema: Any = None) -> None:
        """With `schema`, the switch serves that bfrt.json in place of its own."""
        super().__init__()
        program = probe_program(chip) if schema is None else replace(probe_program(chip), schema=schema)
        self.fabric = self.enter_context(Fabric(virtual_time=True))
        self.switch = self.fabric.add_switch("probe", program, pipes)
        self.server = self.enter_context(BfRuntimeServer(self.switch, "127.0.0.1:0"))

    def connect(self, kind: Any, **options: Any) -> Driver:
        """Connect a driver of kind "grpc", "sde" or "local", which is closed with the bench."""
        if kind == "sde":
            sde_client()
        driver = (
            LocalDriver(self.switch) if kind == "local" else connect(self.server.address, kind, **options)
        )
        self.callback(driver.close)
        return driver

    def send(
        self, key: int = 1, *, index: int = 0, report: int = 0, wide: int = 0, port: int = IN
    ) -> list[bytes]:
        """Inject a frame of 60 bytes, and return the frames that come out at once."""
        frame = struct.pack("!IHBB", key, index, report, 0) + wide.to_bytes(16, "big")
        self.switch.inject(port, frame.ljust(60, b"\0"))
        return [emitted.frame for emitted in self.fabric.collect()]

    def open_ports(self) -> None:
        for port in (IN, OUT, FAR):
            self.switch.enable_port(port)


def route(key: int, port: int = OUT, op: Op = Op.INSERT) -> Update:
    return Update(op, FORWARD, Entry({KEY: key}, {"port": port}, SEND))


def refusals(driver: Driver, updates: list[Update], **options: Any) -> dict[int, Code]:
    with pytest.raises(BatchError) as caught:
        driver.write(updates, **options)
    return codes(caught.value)


def codes(error: BatchError) -> dict[int, Code]:
    return {position: failure.code for position, failure in error.failures.items()}


@contextmanager
def refused(code: Code) -> Iterator[None]:
    """Expect the only item of a call to fail with this code."""
    with pytest.raises(BatchError) as caught:
        yield
    assert codes(caught.value) == {0: code}


def gather_digests(driver: Driver, count: int) -> list[Digest]:
    digests: list[Digest] = []
    while len(digests) < count:
        arrived = driver.digests(TIMEOUT)
        assert arrived, f"only {len(digests)} of {count} digests came"
        digests += arrived
    return digests


def once_released(attempt: Callable[[], T]) -> T:
    """Connect after a client has vanished, which the server notices a moment later."""
    deadline = time.monotonic() + TIMEOUT
    while True:
        try:
            return attempt()
        except DisconnectedError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.01)
