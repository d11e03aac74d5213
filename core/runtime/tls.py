"""Mutual TLS: one certificate for each host, which it shows both as a server and as a client.

A daemon reloads its files while it runs. An authority file may hold several certificates, so that the
authority can be replaced without a moment at which two hosts refuse each other.

A certificate is a member's, which has every right, or a proxy's. The latter has a critical extension of ours.
Whoever does not know an extension of that kind must refuse the certificate, as etcd and earlier releases do.
"""

from __future__ import annotations

import asyncio
import logging
import re
import ssl
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

from distcache.core import files
from distcache.core.errors import ConfigError

log = logging.getLogger(__name__)

AUTHORITY = "ca.crt"
CERTIFICATE = "tls.crt"
KEY = "tls.key"
PLAINTEXT_REMEDY = "use --tls, or start with a topology that says `allow_plaintext: true`"
# Changed files are loaded once two polls in a row have found them the same.
POLL_SECONDS = 0.25
# The extension that marks a proxy's certificate. It is a UUID, which needs no registration, and has no value.
PROXY_EXTENSION = "2.25.129979873581981161534596164519191939838"
_PROXY_EXTENSION_DER = bytes.fromhex("06146981c3c99ba2f881a29ba3bbe6d6f3faa2e2957e")
# OpenSSL's X509_V_FLAG_IGNORE_CRITICAL, for which Python has no name.
_IGNORE_CRITICAL = ssl.VerifyFlags(0x10)

_PEM_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")


class _Paths(NamedTuple):
    certificate: Path
    key: Path
    authority: Path | None

    def read(self) -> list[bytes]:
        return [files.read_bytes(path) for path in self if path is not None]


class _Context(ssl.SSLContext):
    """A context that knows its authorities, in DER form."""

    authorities: frozenset[bytes] = frozenset()


class _Contexts(NamedTuple):
    accepting: _Context
    accepting_proxies: _Context
    client: _Context


class Credentials:
    """A host's certificate, key and authorities, as TLS contexts. `watch` keeps them up with the files."""

    def __init__(self, paths: _Paths, *, is_mutual: bool) -> None:
        self._paths = paths
        self._is_mutual = is_mutual
        # Why the files on disk are not in force, if they are not.
        self.problem = ""
        self._contents = paths.read()
        self._accepting, self._accepting_proxies, client = self._contexts()
        # For the connections that it opens. A reload replaces it.
        self.client: ssl.SSLContext = client
        # For those that it accepts. They stay the same objects. With the second, ask `is_proxy`.
        self.server = self._server(admits_proxies=False)
        self.server_for_proxies = self._server(admits_proxies=True)

    def trusts(self, session: ssl.SSLObject) -> bool:
        """Return whether the authority that vouched for a session's peer is still trusted.

        A resumed session does not show its authority, so it is trusted only until any authority is removed.
        """
        trusted = self._accepting.authorities
        return cast(_Context, session.context).authorities <= trusted or _authority_of(session) in trusted

    async def watch(self, reloaded: Callable[[], None]) -> None:
        """Reload the files whenever they change, and then call `reloaded`. Bad files change nothing."""
        previous: list[bytes] | str = self._contents
        while True:
            await asyncio.sleep(POLL_SECONDS)
            found = self._read()
            if found == self._contents:
                self.problem = ""
            elif found == previous and self._reload(found):
                reloaded()
            previous = found

    def _server(self, *, admits_proxies: bool) -> ServerContext:
        context = ServerContext(ssl.PROTOCOL_TLS_SERVER)
        context.credentials, context.admits_proxies = self, admits_proxies
        context.verify_mode = self._accepting.verify_mode
        return context

    def _read(self) -> list[bytes] | str:
        """Return the files' contents, or why they cannot be read."""
        try:
            return self._paths.read()
        except ConfigError as error:
            return str(error)

    def _reload(self, found: list[bytes] | str) -> bool:
        if isinstance(found, str):
            self._note(found)
            return False
        try:
            contexts = self._contexts()
        except (ConfigError, OSError) as error:
            self._note(str(error))
            return False
        # OpenSSL reads the files itself, and may have seen a later change in part.
        if self._read() != found:
            return False
        self._accepting, self._accepting_proxies, self.client = contexts
        self._contents, self.problem = found, ""
        count = len(self._accepting.authorities)
        log.info("reloaded %s and its key; trusted authorities: %d", self._paths.certificate, count)
        return True

    def _note(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("keeping the certificates in force, since the new files are refused: %s", problem)
        self.problem = problem

    def _contexts(self) -> _Contexts:
        if self._is_mutual:
            _self_test(self._paths)
        return _Contexts(
            _context(ssl.PROTOCOL_TLS_SERVER, self._paths),
            _context(ssl.PROTOCOL_TLS_SERVER, self._paths, admits_proxies=True),
            _context(ssl.PROTOCOL_TLS_CLIENT, self._paths),
        )


class ServerContext(ssl.SSLContext):
    """Gives each new session the credentials that are in force, for servers that take a context only once.

    It serves asyncio, which calls `wrap_bio`, and cannot wrap a blocking socket.
    """

    credentials: Credentials
    admits_proxies: bool

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        own = self.credentials
        context = own._accepting_proxies if self.admits_proxies else own._accepting
        return context.wrap_bio(*arguments, **options)


def load(folder: Path) -> Credentials:
    """Load a folder's credentials, refusing files that a peer with the same authority would refuse."""
    for name in (AUTHORITY, CERTIFICATE, KEY):
        try:
            files.read_bytes(folder / name)
        except ConfigError as error:
            raise ConfigError(f"{error}; --tls needs {AUTHORITY}, {CERTIFICATE} and {KEY}") from None
    return Credentials(_Paths(folder / CERTIFICATE, folder / KEY, folder / AUTHORITY), is_mutual=True)


def server_context(certificate: Path, key: Path, authority: Path | None) -> ServerContext:
    """Return the context of a server for applications. With an authority, they need certificates from it."""
    return Credentials(_Paths(certificate, key, authority), is_mutual=False).server


def is_proxy(session: ssl.SSLObject) -> bool:
    """Return whether a session's peer has shown a proxy's certificate."""
    return _PROXY_EXTENSION_DER in (session.getpeercert(binary_form=True) or b"")


def certificates_in(pem: bytes) -> list[bytes]:
    """Return the certificates of a PEM file that OpenSSL accepts, in DER form."""
    return [ssl.PEM_cert_to_DER_cert(block.decode()) for block in _PEM_CERTIFICATE.findall(pem)]


def explain(error: ssl.SSLError) -> str:
    """Return OpenSSL's reason, without its codes and source lines."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return error.verify_message.rstrip(".")
    return (getattr(error, "reason", None) or str(error)).lower().replace("_", " ")


def _authority_of(session: ssl.SSLObject) -> bytes | None:
    # SSLObject has this method only from Python 3.13, and the object behind it from 3.10.
    chain = cast(Any, session)._sslobj.get_verified_chain()
    return ssl.PEM_cert_to_DER_cert(chain[-1].public_bytes()) if chain else None


def _context(protocol: ssl._SSLMethod, paths: _Paths, *, admits_proxies: bool = False) -> _Context:
    certificate, key, authority = paths

    def password() -> str:
        raise ConfigError(f"{key}: has a passphrase, which a daemon cannot ask for; remove it")

    context = _Context(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if admits_proxies:
        context.verify_flags |= _IGNORE_CRITICAL
    if authority is not None:
        context.verify_mode = ssl.CERT_REQUIRED
        _trust(context, authority)
        context.authorities = frozenset(context.get_ca_certs(binary_form=True)) | _listed_in(authority)
    # Alone first, since OpenSSL does not say which file of a pair it cannot read.
    _trust(ssl.SSLContext(protocol), certificate)
    try:
        context.load_cert_chain(certificate, key, password)
    except ssl.SSLError as error:
        if not error.reason or error.reason == "PEM_LIB":
            raise ConfigError(f"{key}: holds no private key in PEM form") from None
        raise ConfigError(f"{key}: cannot be used as the key of {certificate}: {explain(error)}") from None
    return context


def _listed_in(path: Path) -> frozenset[bytes]:
    """Return a file's certificates. `get_ca_certs` omits one that is trusted but is no authority."""
    try:
        return frozenset(certificates_in(files.read_bytes(path)))
    except ValueError:
        raise ConfigError(f"{path}: holds a damaged certificate") from None


def _trust(context: ssl.SSLContext, path: Path) -> None:
    try:
        context.load_verify_locations(path)
    except ssl.SSLError:
        if _PEM_CERTIFICATE.search(files.read_bytes(path)):
            raise ConfigError(f"{path}: holds a certificate that is damaged or cut short") from None
        raise ConfigError(f"{path}: holds no certificate in PEM form") from None


def _self_test(paths: _Paths) -> None:
    """Shake hands with ourselves in memory, so that OpenSSL checks the dates, the chain and the usages."""
    client = _context(ssl.PROTOCOL_TLS_CLIENT, paths, admits_proxies=True)
    server = _context(ssl.PROTOCOL_TLS_SERVER, paths, admits_proxies=True)
    client.check_hostname = False
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up), server.wrap_bio(up, down, True)
    try:
        for end in ends * 3:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except ssl.SSLError as error:
        raise ConfigError(
            f"{paths.certificate}: peers would refuse it: {explain(error)}; it must be signed by "
            f"{paths.authority}, for serverAuth and clientAuth, and both must be in date"
        ) from None
