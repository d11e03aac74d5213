"""Mutual TLS: one certificate for each host, which it shows both as a server and as a client."""

from __future__ import annotations

import ssl
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from distcache.core import files
from distcache.core.errors import ConfigError

AUTHORITY = "ca.crt"
CERTIFICATE = "tls.crt"
KEY = "tls.key"
PLAINTEXT_REMEDY = "use --tls, or start with a topology that says `allow_plaintext: true`"


@dataclass(frozen=True)
class Credentials:
    """A host's TLS contexts, for the connections that it accepts and those that it opens."""

    server: ssl.SSLContext
    client: ssl.SSLContext


def load(folder: Path) -> Credentials:
    """Load a folder's credentials, refusing files that a peer with the same authority would refuse."""
    for name in (AUTHORITY, CERTIFICATE, KEY):
        try:
            files.read_bytes(folder / name)
        except ConfigError as error:
            raise ConfigError(f"{error}; --tls needs {AUTHORITY}, {CERTIFICATE} and {KEY}") from None
    _self_test(folder)
    return Credentials(_context(folder, ssl.PROTOCOL_TLS_SERVER), _context(folder, ssl.PROTOCOL_TLS_CLIENT))


def server_context(certificate: Path, key: Path, authority: Path | None) -> ssl.SSLContext:
    """Return the context of a server for applications. With an authority, they need certificates from it."""
    for path in filter(None, (certificate, key, authority)):
        files.read_bytes(path)
    return _context_of(ssl.PROTOCOL_TLS_SERVER, certificate, key, authority)


def explain(error: ssl.SSLError) -> str:
    """Return OpenSSL's reason, without its codes and source lines."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return error.verify_message.rstrip(".")
    return (getattr(error, "reason", None) or str(error)).lower().replace("_", " ")


def _context(folder: Path, protocol: ssl._SSLMethod) -> ssl.SSLContext:
    return _context_of(protocol, folder / CERTIFICATE, folder / KEY, folder / AUTHORITY)


def _context_of(
    protocol: ssl._SSLMethod, certificate: Path, key: Path, authority: Path | None
) -> ssl.SSLContext:
    def password() -> str:
        raise ConfigError(f"{key}: has a passphrase, which a daemon cannot ask for; remove it")

    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if authority is not None:
        context.verify_mode = ssl.CERT_REQUIRED
        _trust(context, authority)
    # Alone first, since OpenSSL does not say which file of a pair it cannot read.
    _trust(ssl.SSLContext(protocol), certificate)
    try:
        context.load_cert_chain(certificate, key, password)
    except ssl.SSLError as error:
        if not error.reason or error.reason == "PEM_LIB":
            raise ConfigError(f"{key}: holds no private key in PEM form") from None
        raise ConfigError(f"{key}: cannot be used as the key of {certificate}: {explain(error)}") from None
    return context


def _trust(context: ssl.SSLContext, path: Path) -> None:
    try:
        context.load_verify_locations(path)
    except ssl.SSLError:
        raise ConfigError(f"{path}: holds no certificate in PEM form") from None


def _self_test(folder: Path) -> None:
    """Shake hands with ourselves in memory, so that OpenSSL checks the dates, the chain and the usages."""
    client = _context(folder, ssl.PROTOCOL_TLS_CLIENT)
    client.check_hostname = False
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up), _context(folder, ssl.PROTOCOL_TLS_SERVER).wrap_bio(up, down, True)
    try:
        for end in ends * 3:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except ssl.SSLError as error:
        raise ConfigError(
            f"{folder / CERTIFICATE}: peers would refuse it: {explain(error)}; it must be signed by "
            f"{folder / AUTHORITY}, for serverAuth and clientAuth, and both must be in date"
        ) from None
