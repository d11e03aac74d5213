"""Serves a client's StreamChannel, on which it subscribes and receives digests."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from itertools import groupby

import grpc

from distcache.tofino.bfrt import codec, messages
from distcache.tofino.bfrt.messages import Message
from distcache.tofino.bfrt.status import RefusedError, invalid
from distcache.tofino.driver import Code, Digest
from distcache.tofino.soft.bfrt.device import Device


class Session:
    """One subscribed client. Its subscription and its binding last as long as its stream."""

    def __init__(self, device: Device, client_id: int, wants_digests: bool) -> None:
        self._device = device
        self._client_id = client_id
        self._wants_digests = wants_digests
        self._ended = False
        self._wake = threading.Event()
        self.acknowledged = False
        """The client sent a DigestListAck. bf_switchd then ends the stream, yet keeps its id and binding."""
        with device.lock:
            if client_id in device.clients:
                raise invalid(f"there is already a client with id {client_id}")
            device.clients[client_id] = self

    def bind(self) -> None:
        with self._device.lock:
            if self._ended:
                raise RefusedError(Code.UNAVAILABLE, f"client {self._client_id} has closed its stream")
            self._device.bind(self._client_id, self._wants_digests)
        if self._wants_digests:
            self._wake.set()

    def end(self) -> None:
        """Make `responses` finish, which then releases the binding, so two threads never wait for digests."""
        with self._device.lock:
            if not self._ended:
                self._ended = True
                self._device.stop_digests(self._client_id)
        self._wake.set()

    def responses(self, requests: Iterator[Message]) -> Iterator[Message]:
        """Yield the answer to the subscription, and then digests until the session ends.

        Raises SwitchDownError when the switch of a bound client fails.
        """
        threading.Thread(target=self._listen, args=(requests,), name="bfrt requests", daemon=True).start()
        try:
            welcome = messages.StreamMessageResponse()
            welcome.subscribe.status.SetInParent()
            yield welcome
            self._wake.wait()
            while not self._ended:
                self._device.check_up()
                yield from self._lists(self._device.switch.wait_digests(None))
        finally:
            self.end()
            if not self.acknowledged:
                self._device.release(self._client_id)

    def _listen(self, requests: Iterator[Message]) -> None:
        try:
            self.acknowledged = any(request.HasField("digest_ack") for request in requests)
        except grpc.RpcError:
            pass  # The client is gone.
        finally:
            self.end()

    def _lists(self, digests: list[Digest]) -> Iterator[Message]:
        for name, records in groupby(digests, lambda digest: digest.name):
            digest_type = self._device.schema.digests.named(name)
            response = messages.StreamMessageResponse()
            response.digest.digest_id = digest_type.id
            response.digest.target.SetInParent()
            for record in records:
                codec.encode_digest(digest_type, record, response.digest.data.add())
            yield response
