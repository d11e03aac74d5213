"""Makes calls to an etcd cluster through its JSON gateway, on whichever member answers."""

from __future__ import annotations

import asyncio
import base64
import json
import os
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

import aiohttp

from distcache.core.address import Address
from distcache.core.errors import ConfigError, UnavailableError
from distcache.core.runtime import tls

ANSWER_SECONDS = 1.0
# Several times the largest value that etcd takes by default.
MAX_ANSWER = 16 << 20


class Endpoint(NamedTuple):
    """The client URL of one etcd member."""

    secure: bool
    address: Address

    @classmethod
    def parse(cls, url: str) -> Endpoint:
        scheme, _, rest = url.strip().removesuffix("/").partition("://")
        try:
            return cls({"http": False, "https": True}[scheme], Address.parse(rest))
        except (KeyError, ConfigError):
            raise ConfigError(
                f"{url!r} is not the URL of an etcd; write https://HOST:PORT or http://HOST:PORT"
            ) from None

    def __str__(self) -> str:
        return f"{'https' if self.secure else 'http'}://{self.address}"


def encode(data: str | bytes) -> str:
    """Encode a key or a value as the gateway takes it."""
    return base64.b64encode(os.fsencode(data)).decode()


class Gateway:
    """A client of an etcd cluster. Calls can be made inside the block of `opened`."""

    def __init__(self, endpoints: Sequence[Endpoint], credentials: tls.Credentials | None) -> None:
        for endpoint in endpoints:
            if endpoint.secure and credentials is None:
                raise ConfigError(f"etcd at {endpoint} needs certificates; add --tls")
        self._endpoints = list(endpoints)
        self._credentials = credentials
        self._first = 0
        self._session: aiohttp.ClientSession

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with aiohttp.ClientSession() as self._session:
            yield

    async def call(
        self, path: str, request: dict[str, Any], *, repeatable: bool = True, seconds: float = ANSWER_SECONDS
    ) -> dict[str, Any]:
        """Try each member in turn, for `seconds` each, and return the first answer.

        A call that is not repeatable reaches one member at most. After an UnavailableError the call may
        have taken effect, or may still do so.
        """
        failures = []
        first = self._first
        for step in range(len(self._endpoints)):
            position = (first + step) % len(self._endpoints)
            endpoint = self._endpoints[position]
            try:
                answer = await self._post(f"{endpoint}/v3/{path}", request, seconds)
            except (aiohttp.ClientError, OSError, asyncio.TimeoutError, UnavailableError) as error:
                failures.append(f"{endpoint}: {_explain(error, endpoint)}")
                self._first = position + 1
                if not repeatable and not isinstance(error, aiohttp.ClientConnectorError):
                    break
            else:
                self._first = position
                return answer
        raise UnavailableError("; ".join(sorted(failures)))

    async def _post(self, url: str, request: dict[str, Any], seconds: float) -> dict[str, Any]:
        timeout = aiohttp.ClientTimeout(seconds)
        # aiohttp pools connections by context, so none from before a reload is used again.
        context: ssl.SSLContext | bool = self._credentials.client if self._credentials else True
        posting = self._session.post(url, json=request, timeout=timeout, allow_redirects=False, ssl=context)
        async with posting as response:
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > MAX_ANSWER:
                    raise UnavailableError(f"its answer has more than {MAX_ANSWER} bytes")
        try:
            answer = json.loads(body)
            # A streaming call wraps its answer.
            answer = answer.get("result", answer)
            if "header" in answer:
                return dict(answer)
            refusal = answer["error"] if isinstance(answer.get("error"), dict) else answer
            if refusal.get("message") == "etcdserver: requested lease not found":
                return {}
            raise UnavailableError(refusal["message"])
        except (ValueError, AttributeError, KeyError, TypeError):
            raise UnavailableError(
                f"its answer (HTTP {response.status}) is not from the JSON gateway of etcd 3.4 or later"
            ) from None


def _explain(error: BaseException, endpoint: Endpoint) -> str:
    if isinstance(error, UnavailableError):
        return str(error)
    if isinstance(error, asyncio.TimeoutError):
        return "it gave no answer"
    cause = error.__cause__ or error
    if isinstance(cause, ssl.SSLError):
        return f"TLS failed: {tls.explain(cause)}"
    if isinstance(cause, ConnectionRefusedError):
        return "it is not listening"
    if isinstance(error, aiohttp.ClientConnectorError) and not isinstance(cause, ConnectionResetError):
        return (error.strerror or str(cause)).lower()
    guess = "speak TLS, and trust this certificate" if endpoint.secure else "expect TLS"
    return f"it closed the connection; does it {guess}?"
