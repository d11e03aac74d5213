"""Makes X.509 certificates: an authority, and those that it signs."""

from __future__ import annotations

import ipaddress
import secrets
from datetime import datetime, timedelta, timezone
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from distcache.core import files
from distcache.core.errors import ConfigError
from distcache.core.runtime import tls
from distcache.deploy.rotation_state import KeyPair

_AUTHORITY_LIFETIME = timedelta(days=20 * 365)
# A certificate is valid from a little before it was made, since machines' clocks differ.
BACKDATING = timedelta(days=1)
AUTHORITY_KEY = "ca.key"
_PROXY_MARK = x509.UnrecognizedExtension(x509.ObjectIdentifier(tls.PROXY_EXTENSION), b"\x05\x00")
_PEM = serialization.Encoding.PEM


class Signer:
    """An authority's certificate and key, which issue other certificates."""

    def __init__(self, pair: KeyPair, folder: Path) -> None:
        try:
            self._certificate = x509.load_pem_x509_certificate(pair.certificate.encode())
            loaded = serialization.load_pem_private_key(pair.key.encode(), None)
        except (ValueError, TypeError):
            raise files.damaged(folder) from None
        if not isinstance(loaded, ec.EllipticCurvePrivateKey):
            raise ConfigError(f"{folder / AUTHORITY_KEY}: is not a key that a deployment has made")
        self._key = loaded

    def issue(
        self, name: str, names: list[x509.GeneralName], lifetime: timedelta, *, is_proxy: bool = False
    ) -> KeyPair:
        key = ec.generate_private_key(ec.SECP256R1())
        usages = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        made = _builder(_name(name), self._certificate.subject, key, lifetime)
        for extension in (x509.SubjectAlternativeName(names), x509.ExtendedKeyUsage(usages), issuer):
            made = made.add_extension(extension, critical=False)
        if is_proxy:
            made = made.add_extension(_PROXY_MARK, critical=True)
        return _encoded(made.sign(self._key, hashes.SHA256()), key)

    def has_issued(self, certificate: x509.Certificate) -> bool:
        try:
            certificate.verify_directly_issued_by(self._certificate)
        except (ValueError, TypeError, InvalidSignature):
            return False
        return True


def new_authority() -> KeyPair:
    # Two authorities are trusted side by side during a rotation, so each has a name of its own.
    key, name = ec.generate_private_key(ec.SECP256R1()), _name(f"DistCache authority {secrets.token_hex(4)}")
    usage = dict.fromkeys(("digital_signature", "key_cert_sign", "crl_sign"), True)
    unused = ("content_commitment", "key_encipherment", "data_encipherment", "key_agreement")
    usage |= dict.fromkeys((*unused, "encipher_only", "decipher_only"), False)
    made = (
        _builder(name, name, key, _AUTHORITY_LIFETIME)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(x509.KeyUsage(**usage), critical=True)
    )
    return _encoded(made.sign(key, hashes.SHA256()), key)


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, lifetime: timedelta
) -> x509.CertificateBuilder:
    now, public = datetime.now(timezone.utc), key.public_key()
    builder = x509.CertificateBuilder(
        issuer, subject, public, x509.random_serial_number(), now - BACKDATING, now + lifetime
    )
    return builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common[:64])])


def general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _encoded(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> KeyPair:
    private = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return KeyPair(certificate.public_bytes(_PEM).decode(), private.decode())
