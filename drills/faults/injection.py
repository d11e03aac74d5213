"""The operator's side of a fault: the interface of injectors, and the conversation with a holder."""

from __future__ import annotations

import dataclasses
import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import Protocol

from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.topology import Topology
from distcache.drills.faults import holder
from distcache.drills.faults.action import Action
from distcache.drills.faults.model import Fault
from distcache.drills.faults.registry import HeldFault


class Injection(Protocol):
    """A fault that is ready to be injected. Both calls block, and may come from any thread."""

    def start(self) -> None: ...

    def end(self) -> None:
        """Heal the fault, if it has started. Raise if that fails, or if something else has healed it."""


class Injector(Protocol):
    """Injects faults into one lab or one deployment."""

    topology: Topology
    # Addresses by name.
    controllers: Mapping[str, str]

    def refusal(self, fault: Fault) -> str:
        """Return why this fault cannot be injected here, or nothing if it can."""

    def prepare(self, fault: Fault) -> HeldInjection: ...

    def held(self) -> dict[str, list[HeldFault]]:
        """Return the faults that are in force, whoever has injected them, by their machines."""

    def heal(self, machine: str, numbers: Collection[int]) -> None: ...


class Channel(Protocol):
    """The input and the output of a holder, on this machine or over SSH."""

    def send(self, data: bytes) -> None: ...

    def line(self) -> bytes:
        """Return the next line of its output, or nothing at the end."""

    def finish(self) -> str:
        """Close its input and wait for its end. Raise UnavailableError if it has failed."""


class HeldInjection:
    """An `Injection` that a holder carries out. A thread sends it heartbeats until the end."""

    def __init__(self, fault: Fault, actions: Sequence[Action], channel: Channel, registry: PurePath) -> None:
        self._fault = fault
        self._channel = channel
        self._lock = threading.Lock()
        self._ending = threading.Event()
        self._last_line: str | None = None
        self._reader: threading.Thread | None = None
        named = [(f"{type(one).__module__}:{type(one).__name__}", dataclasses.asdict(one)) for one in actions]
        task = {
            "fault": str(fault),
            "resources": sorted(fault.resources),
            "actions": named,
            "registry": str(registry),
            "lease": holder.LEASE_SECONDS,
        }
        self._exchange(json.dumps(task), holder.READY)
        threading.Thread(target=self._beat, name="heartbeats", daemon=True).start()

    def start(self) -> None:
        with self._lock:
            if not self._ending.is_set():
                self._exchange("go", holder.INJECTED)
                self._reader = threading.Thread(target=self._read_last_line, name="holder", daemon=True)
                self._reader.start()

    @property
    def has_ended(self) -> bool:
        """Whether the holder has healed the fault, or has gone."""
        return self._last_line is not None

    def heal(self) -> str:
        """End the holder, and return its reason for the healing. Only the first call does anything."""
        with self._lock:
            if self._ending.is_set():
                return holder.AS_ASKED
            self._ending.set()
            try:
                if self._reader is not None:
                    with suppress(DistCacheError):
                        self._channel.send(holder.END)
                    self._reader.join()
                self._channel.finish()
            except DistCacheError as error:
                raise UnavailableError(f"it may still be so that {self._fault}: {error}") from None
            return (self._last_line or "").removeprefix(holder.HEALED).strip() or holder.AS_ASKED

    def end(self) -> None:
        if (reason := self.heal()) != holder.AS_ASKED:
            raise UnavailableError(f"the fault that {self._fault} was healed too early, {reason}")

    def _exchange(self, line: str, answer: str) -> None:
        try:
            with suppress(DistCacheError):
                self._channel.send(f"{line}\n".encode())
            if self._channel.line().decode().strip() != answer:
                self._channel.finish()
                raise UnavailableError("its holder has ended")
        except DistCacheError as error:
            self._ending.set()
            raise UnavailableError(f"cannot inject the fault that {self._fault}: {error}") from None

    def _read_last_line(self) -> None:
        try:
            self._last_line = self._channel.line().decode()
        except DistCacheError:
            self._last_line = ""

    def _beat(self) -> None:
        with suppress(DistCacheError):
            while not self._ending.wait(holder.LEASE_SECONDS / 10):
                self._channel.send(b"\n")


class JointInjection(HeldInjection):
    """A fault that takes a second holder, on another machine. The `first` starts first, and ends last."""

    def __init__(
        self,
        first: HeldInjection,
        actions: Sequence[Action],
        connect: Callable[[], Channel],
        registry: PurePath,
    ) -> None:
        self._first = first
        try:
            super().__init__(first._fault, actions, connect(), registry)
        except BaseException:
            first.heal()
            raise

    def start(self) -> None:
        self._first.start()
        super().start()

    @property
    def has_ended(self) -> bool:
        return self._first.has_ended or super().has_ended

    def heal(self) -> str:
        try:
            reason = super().heal()
        finally:
            earlier = self._first.heal()
        return earlier if reason == holder.AS_ASKED else reason


class LocalChannel:
    """A holder on this machine. It has a session of its own, so that it outlives a Ctrl-C."""

    def __init__(self) -> None:
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-m", holder.__name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            bufsize=0,
            cwd="/",
            start_new_session=True,
        )

    def send(self, data: bytes) -> None:
        assert self._process.stdin is not None
        try:
            self._process.stdin.write(data)
        except (OSError, ValueError):
            raise UnavailableError("its holder has ended") from None

    def line(self) -> bytes:
        assert self._process.stdout is not None
        return bytes(self._process.stdout.readline())

    def finish(self) -> str:
        with self._errors:
            output, _ = self._process.communicate()
            if self._process.returncode:
                self._errors.seek(0)
                last = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise UnavailableError(last.removeprefix("problem: ") or "its holder was killed")
        return output.decode()
