"""Makes a deployment's certificate authority and each service's --tls folder, on the operator's machine."""

from __future__ import annotations

import ipaddress
from datetime import datetime, timedelta, timezone
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from distcache.core import files
from distcache.core.errors import ConfigError
from distcache.core.private_files import write_private
from distcache.core.runtime import tls

LIFETIME = timedelta(days=730)
# A deployment renews a certificate that has less than this left.
RENEWAL = timedelta(days=90)
_AUTHORITY_LIFETIME = timedelta(days=20 * 365)
# A certificate is valid from a little before it was made, since machines' clocks differ.
_BACKDATING = timedelta(days=1)
_KEY = "ca.key"
_PEM = serialization.Encoding.PEM


class Authority:
    """The certificate authority of one deployment, kept in a folder."""

    def __init__(self, folder: Path) -> None:
        """Load the authority in the folder, or create one if there is none."""
        self._folder = folder
        if not (folder / tls.AUTHORITY).exists():
            key, name = ec.generate_private_key(ec.SECP256R1()), _name("DistCache authority")
            usage = dict.fromkeys(("digital_signature", "key_cert_sign", "crl_sign"), True)
            unused = ("content_commitment", "key_encipherment", "data_encipherment", "key_agreement")
            usage |= dict.fromkeys((*unused, "encipher_only", "decipher_only"), False)
            made = (
                _builder(name, name, key, _AUTHORITY_LIFETIME)
                .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
                .add_extension(x509.KeyUsage(**usage), critical=True)
            )
            write_private(folder / ".gitignore", b"*\n")
            write_private(folder / _KEY, _encoded(key))
            write_private(folder / tls.AUTHORITY, made.sign(key, hashes.SHA256()).public_bytes(_PEM))
        self.pem = files.read_bytes(folder / tls.AUTHORITY)
        try:
            self._certificate = x509.load_pem_x509_certificate(self.pem)
            loaded = serialization.load_pem_private_key(files.read_bytes(folder / _KEY), None)
        except (ValueError, TypeError):
            raise files.damaged(folder) from None
        if not isinstance(loaded, ec.EllipticCurvePrivateKey):
            raise ConfigError(f"{folder / _KEY}: is not a key that a deployment has made")
        self._key = loaded

    def provide(self, name: str, hosts: list[str]) -> Path:
        """Return a folder for --tls.

        An existing certificate is kept while it is valid, names these hosts and is not due for renewal.
        """
        folder, names = self._folder / name, list(map(_general_name, dict.fromkeys(hosts)))
        write_private(folder / tls.AUTHORITY, self.pem)
        if not _is_current(folder, names):
            key = ec.generate_private_key(ec.SECP256R1())
            usages = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
            issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
            made = _builder(_name(name), self._certificate.subject, key, LIFETIME)
            for extension in (x509.SubjectAlternativeName(names), x509.ExtendedKeyUsage(usages), issuer):
                made = made.add_extension(extension, critical=False)
            write_private(folder / tls.KEY, _encoded(key))
            write_private(folder / tls.CERTIFICATE, made.sign(self._key, hashes.SHA256()).public_bytes(_PEM))
        return folder


def _is_current(folder: Path, names: list[x509.GeneralName]) -> bool:
    try:
        tls.load(folder)
    except ConfigError:
        return False
    certificate = x509.load_pem_x509_certificate((folder / tls.CERTIFICATE).read_bytes())
    named = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return list(named) == names and certificate.not_valid_after_utc > datetime.now(timezone.utc) + RENEWAL


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, lifetime: timedelta
) -> x509.CertificateBuilder:
    now, public = datetime.now(timezone.utc), key.public_key()
    builder = x509.CertificateBuilder(
        issuer, subject, public, x509.random_serial_number(), now - _BACKDATING, now + lifetime
    )
    return builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common[:64])])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _encoded(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
