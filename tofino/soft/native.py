"""Loads the C runtime and calls it, through cffi, which releases the GIL for every call."""

from __future__ import annotations

import functools
import mmap
import os
import threading
from pathlib import Path
from typing import Any, cast

import cffi

from distcache.core.errors import SetupError
from distcache.core.native.build import load_library
from distcache.core.native.library import load_declarations, save_declarations
from distcache.core.tunnel import endpoint
from distcache.tofino.soft import build
from distcache.tofino.soft.errors import BadArgumentError, SwitchDownError
from distcache.tofino.soft.program import Program

DIGEST_RECORD = 48

_loading = threading.Lock()


@functools.cache
def _runtime_folder() -> Path:
    def fill(folder: Path) -> None:
        sources = sorted([*build.RUNTIME.glob("*.c"), *endpoint.SOURCES.glob("*.c")])
        build.link_library(sources, folder / "runtime.so")
        api = (build.RUNTIME / "api.h").read_text() + "const struct program *p4_program(void);"
        save_declarations(endpoint.declarations() + api, folder)

    return build.cached("runtime", cffi.__version__, fill)


@functools.cache
def _declarations() -> cffi.FFI:
    return load_declarations(_runtime_folder())


class _Declarations:
    """Stands for the runtime's FFI, which exists only once the runtime is built."""

    def __getattr__(self, name: str) -> Any:
        # A second FFI would have types of its own.
        with _loading:
            found = getattr(_declarations(), name)
        if callable(found):
            setattr(self, name, found)
        return found


ffi = cast(cffi.FFI, _Declarations())


@functools.cache
def _load(path: Path) -> Any:
    """Load a shared library, which then stays loaded for as long as the process lives."""
    return load_library(ffi, path)


def runtime() -> Any:
    return _load(_runtime_folder() / "runtime.so")


def unsigned(name: str, value: object, width: int) -> int:
    """Return the value if it is an unsigned integer of `width` bits, or raise BadArgumentError."""
    if not isinstance(value, int) or not 0 <= value < 1 << width:
        raise BadArgumentError(f"{name} takes an unsigned integer of {width} bits, not {value!r}")
    return int(value)


class Device:
    """The handle of one switch in the C runtime.

    Holding `lock`, which its whole fabric shares, keeps the switch from being freed.
    """

    def __init__(
        self, name: str, lock: threading.RLock, fabric: Any, program: Program, pipes: int, wakeup_fd: int
    ) -> None:
        self.name = name
        self.lock = lock
        self.pipes = pipes
        self.failed = False
        self._runtime = runtime()
        records = program.chip.digest_records
        self._digests = mmap.mmap(-1, pipes * records * DIGEST_RECORD, flags=mmap.MAP_PRIVATE)
        self.handle = self._runtime.switch_new(
            fabric, _load(program.library).p4_program(), pipes, records, wakeup_fd
        )
        if not self.handle:
            raise SetupError(f"switch {name}: out of memory")

    def call(self, function: str, *arguments: object) -> int:
        with self.lock:
            self.check_up()
            result: int = getattr(self._runtime, function)(self.handle, *arguments)
            return result

    def call_even_if_failed(self, function: str, *arguments: object) -> int:
        with self.lock:
            if self.handle is None:
                self.check_up()
            result: int = getattr(self._runtime, function)(self.handle, *arguments)
            return result

    def read(self, count: int, function: str, *arguments: object) -> list[int]:
        """Call a function whose last argument receives `count` words."""
        out = ffi.new("uint64_t[]", count)
        self.call(function, *arguments, out)
        words: Any = ffi.unpack(out, count)
        return list(words)

    def instrument(self, library: Path) -> None:
        self.call_even_if_failed("switch_instrument", _load(library).p4_program())

    def take_digests(self) -> list[bytes]:
        with self.lock:
            size = self.call("digests_take", ffi.from_buffer(self._digests)) * DIGEST_RECORD
            return [self._digests[at : at + DIGEST_RECORD] for at in range(0, size, DIGEST_RECORD)]

    def check(self, error: int) -> None:
        """Raise for the errno value that a call returned."""
        if error:
            raise SetupError(f"switch {self.name}: {os.strerror(error)}")

    def check_up(self) -> None:
        if self.failed:
            reason = "its fabric is closed" if self.handle is None else "it has failed"
            raise SwitchDownError(f"switch {self.name} is down: {reason}")

    def close(self) -> None:
        self.failed = True
        self.handle = None
