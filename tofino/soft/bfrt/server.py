"""The gRPC server of one software switch."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import grpc

from distcache.core.errors import ConfigError, SetupError
from distcache.tofino.soft.bfrt.service import Service
from distcache.tofino.soft.switch import Switch

_OPTIONS = (("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", -1))
_MOST_CALLS = 64
_STOP_SECONDS = 5


class BfRuntimeServer:
    """Serves `switch` at `address`, which is host:port; port 0 picks a free one.

    As with bf_switchd, there is no authentication. The switch keeps its state when the server stops. While
    the switch is failed, every call is UNAVAILABLE.
    """

    def __init__(self, switch: Switch, address: str = "127.0.0.1:0") -> None:
        self._switch = switch
        self._host, _, port = address.rpartition(":")
        if not (self._host and port.isdecimal() and int(port) < 1 << 16):
            raise ConfigError(f"switch {switch.name}: the BF Runtime address {address!r} is not host:port")
        self.port = int(port)
        """Once started, the port that was picked. A later start takes the same one."""
        self._calls = _ThreadPerCall()
        self._server: grpc.Server | None = None

    @property
    def address(self) -> str:
        return f"{self._host}:{self.port}"

    def __enter__(self) -> BfRuntimeServer:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Raises SetupError if the port is in use. Safe to repeat."""
        if self._server is not None:
            return
        handlers = [Service(self._switch).handler()]
        server = grpc.server(self._calls, handlers, options=_OPTIONS, maximum_concurrent_rpcs=_MOST_CALLS)
        try:
            self._try_port()
            self.port = server.add_insecure_port(self.address)
        except (OSError, RuntimeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "it cannot be bound"
            raise SetupError(
                f"switch {self._switch.name} cannot serve BF Runtime at {self.address}: {reason}. "
                "Free that port, or choose another"
            ) from None
        server.start()
        self._server = server

    def stop(self) -> None:
        """Drop every client, and release the binding and the port. Safe to repeat."""
        server, self._server = self._server, None
        if server is not None:
            server.stop(None).wait(_STOP_SECONDS)
            self._calls.join(_STOP_SECONDS)

    def _try_port(self) -> None:
        """gRPC would print the reason for a failure to stderr, and leave it out of its exception."""
        family = socket.AF_INET6 if self._host.startswith("[") else socket.AF_INET
        with socket.socket(family) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((self._host.strip("[]"), self.port))


class _ThreadPerCall(ThreadPoolExecutor):
    """Runs each call on a daemon thread of its own.

    Python joins a pool's threads at exit, so with a pool an open stream would keep the process alive.
    """

    def __init__(self) -> None:
        super().__init__()
        self._running: set[threading.Thread] = set()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()

        def run() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except Exception as error:
                future.set_exception(error)
            finally:
                self._running.discard(thread)

        thread = threading.Thread(target=run, name="bfrt call", daemon=True)
        self._running.add(thread)
        thread.start()
        return future

    def join(self, timeout: float) -> None:
        for thread in list(self._running):
            thread.join(timeout)
