"""Wraps the gRPC stub of the SDE's client, to add the safeguards that the client lacks.

It adds deadlines, names the right device when binding, notices a stream that has ended, and keeps digests
out of the client's unbounded queue. It raises our errors, which the client lets through; the client's own
lose the cause of anything but a batch error.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from distcache.tofino.bfrt.link import Link, Step
from distcache.tofino.bfrt.messages import Message
from distcache.tofino.bfrt.schema import Schema
from distcache.tofino.bfrt.status import NUMBERS
from distcache.tofino.driver import Code


class GuardedStub:
    """Stands in for the SDE's BfRuntimeStub, and sends each call through the `Link`."""

    program: tuple[str, Schema]  # Known once the client has fetched the configuration.

    def __init__(self, client: Any, link: Link, on_digest: Callable[[Message], None]) -> None:
        self._client = client
        self._link = link
        self._on_digest = on_digest
        self._stub = client.bfruntime_pb2_grpc.BfRuntimeStub(link.channel)
        self._this_thread = threading.local()

    @contextmanager
    def read_timeout(self, seconds: float) -> Iterator[None]:
        """Give this thread's reads another deadline."""
        self._this_thread.timeout = seconds
        try:
            yield
        finally:
            del self._this_thread.timeout

    def Write(self, request: Message, metadata: Any = None) -> Message:
        with self._link.call():
            return self._stub.Write(request, self._link.timeout, metadata)

    def Read(self, request: Message, metadata: Any = None) -> list[Message]:
        timeout = getattr(self._this_thread, "timeout", self._link.timeout)
        with self._link.call():
            return list(self._stub.Read(request, timeout, metadata))

    def GetForwardingPipelineConfig(self, request: Message) -> Message:
        with self._link.call(Step.GET_CONFIG):
            config = self._stub.GetForwardingPipelineConfig(request, self._link.timeout)
        self.program = self._link.choose_program(config)
        return config

    def SetForwardingPipelineConfig(self, request: Message) -> Message:
        request.device_id = self._link.device
        with self._link.call(Step.BIND):
            return self._stub.SetForwardingPipelineConfig(request, self._link.timeout)

    def StreamChannel(self, requests: Iterator[Message]) -> Iterator[Message]:
        return self._answers(self._stub.StreamChannel(requests))

    def _answers(self, stream: Iterator[Message]) -> Iterator[Message]:
        yield from self._link.follow(stream, self._on_digest)
        # Without this refusal, a client that is still subscribing would wait until its timeout.
        refusal = self._client.bfruntime_pb2.StreamMessageResponse()
        refusal.subscribe.status.code = NUMBERS[Code.UNAVAILABLE]
        yield refusal
