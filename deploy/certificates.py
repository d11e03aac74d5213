"""Keeps a deployment's certificate authority and each service's --tls folder, on the operator's machine.

The key of the tunnels is kept with the authority, and replaced with it.
"""

from __future__ import annotations

import hashlib
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

from cryptography import x509

from distcache.core import files
from distcache.core.errors import ConfigError
from distcache.core.files import write_private
from distcache.core.runtime import tls, tunnel_keys
from distcache.deploy.layout import TUNNEL_KEY
from distcache.deploy.rotation_state import KeyPair, Phase, RotationState
from distcache.deploy.signing import AUTHORITY_KEY, BACKDATING, Signer, general_name, new_authority

LIFETIME = timedelta(days=730)
# A deployment renews a certificate that has less than this left.
RENEWAL = timedelta(days=90)


class Authority:
    """The certificate authority of one deployment, kept in a folder.

    During a rotation, it trusts and signs as the recorded phase says. Only `begin` and `advance` change that.
    """

    def __init__(self, folder: Path) -> None:
        """Load the authority in the folder, or create one if there is none."""
        self._folder = folder
        self._state = RotationState.load(folder)
        if not (folder / tls.AUTHORITY).exists() and self._state.new is None:
            write_private(folder / ".gitignore", b"*\n")
            self._store(new_authority())
        self._enter(self._state)

    @property
    def phase(self) -> Phase | None:
        """The phase of the rotation that is under way, if one is."""
        return self._state.phase

    @property
    def digests(self) -> set[str]:
        """The SHA-256 of each authority file that this deployment's machines may have."""
        return {hashlib.sha256(self.pem).hexdigest(), *self._state.earlier}

    def provide(self, name: str, hosts: list[str]) -> Path:
        """Return a folder for --tls.

        An existing certificate is kept while it is valid, names these hosts, and is not due for renewal or
        replaced by a rotation.
        """
        folder, names = self._folder / name, list(map(general_name, dict.fromkeys(hosts)))
        write_private(folder / tls.AUTHORITY, self.pem)
        if not self._is_current(folder, names):
            _write(self._signer.issue(name, names, LIFETIME), folder)
        return folder

    def provide_tunnel_key(self, name: str) -> Path:
        """Return a service's file for --tunnel-key."""
        write_private(path := self._folder / name / TUNNEL_KEY, self._tunnel_keys())
        return path

    def issue_to_proxy(self, folder: Path) -> None:
        """Write a proxy's folder: the tunnels' key, and a new certificate that can only renew leases."""
        write_private(folder / TUNNEL_KEY, self._tunnel_keys())
        issued = self._signer.issue("proxy", [x509.DNSName("proxy.invalid")], LIFETIME, is_proxy=True)
        write_private(folder / tls.AUTHORITY, self.pem)
        _write(issued, folder)

    def probes(self) -> tuple[list[KeyPair], list[KeyPair]]:
        """Return a short-lived certificate of each authority that daemons must accept, and must refuse."""

        def of(*signers: Signer) -> list[KeyPair]:
            return [s.issue("rotation probe", [x509.DNSName("probe.invalid")], BACKDATING) for s in signers]

        if self._state.old is None or self._state.new is None:
            return of(self._signer), []
        old, new = (Signer(pair, self._folder) for pair in (self._state.old, self._state.new))
        return (of(new), of(old)) if self.phase is Phase.DROP else (of(old, new), [])

    def begin(self, *, replace_authority: bool) -> None:
        """Record the first phase of a rotation. It may take the place of a renewal, but of no other."""
        assert self.phase in (None, Phase.RENEW)
        if replace_authority:
            keys = [self._stored_tunnel_key(), tunnel_keys.generate()] if has_tunnel_key(self._folder) else []
            state = replace(self._state, old=self._stored(), new=new_authority(), tunnel_keys=keys)
            self._record(replace(state, phase=Phase.TRUST))
            return
        serials = []
        for path in self._folder.glob(f"*/{tls.CERTIFICATE}"):
            with suppress(ValueError):
                serials.append(x509.load_pem_x509_certificate(files.read_bytes(path)).serial_number)
        self._record(replace(self._state, phase=Phase.RENEW, superseded=serials))

    def advance(self) -> None:
        """Record the next phase, or the rotation's end. The machines must have reached the present one."""
        if self.phase is Phase.TRUST:
            self._record(replace(self._state, phase=Phase.SWITCH))
        elif self.phase is Phase.SWITCH:
            self._record(replace(self._state, phase=Phase.DROP))
        else:
            if self._state.new is not None:
                self._store(self._state.new)
            if self._state.tunnel_keys:
                write_private(self._folder / TUNNEL_KEY, self._tunnel_keys())
            self._record(replace(self._state, phase=None, old=None, new=None, tunnel_keys=[]))

    def _tunnel_keys(self) -> bytes:
        """Return the key file of the present phase. An end sends with the first key, and accepts both."""
        if not self._state.tunnel_keys:
            return self._stored_tunnel_key().encode()
        old, new = self._state.tunnel_keys
        keys = (
            [old, new] if self.phase is Phase.TRUST else [new, old] if self.phase is Phase.SWITCH else [new]
        )
        return "\n".join(key.rstrip() for key in keys).encode() + b"\n"

    def _stored_tunnel_key(self) -> str:
        """Return the text of the cluster's key, which is made when it is first needed."""
        if not (path := self._folder / TUNNEL_KEY).exists():
            write_private(path, tunnel_keys.generate().encode())
        tunnel_keys.load(path)
        return files.read_text(path, any_code_page=True)

    def _record(self, state: RotationState) -> None:
        state = replace(state, earlier=sorted(self.digests))
        state.save(self._folder)
        self._enter(state)

    def _enter(self, state: RotationState) -> None:
        # While an authority is replaced, ca.crt and ca.key are not read: they cannot change atomically.
        if state.old is None or state.new is None:
            trusted = [signing := self._stored()]
        else:
            trusted = [state.new] if state.phase is Phase.DROP else [state.old, state.new]
            signing = state.old if state.phase is Phase.TRUST else state.new
        self._state, self._signer = state, Signer(signing, self._folder)
        # The authority file that every service gets.
        self.pem = "".join(pair.certificate for pair in trusted).encode()

    def _stored(self) -> KeyPair:
        paths = (self._folder / tls.AUTHORITY, self._folder / AUTHORITY_KEY)
        return KeyPair(*(files.read_bytes(path).decode(errors="replace") for path in paths))

    def _store(self, authority: KeyPair) -> None:
        write_private(self._folder / AUTHORITY_KEY, authority.key.encode())
        write_private(self._folder / tls.AUTHORITY, authority.certificate.encode())

    def _is_current(self, folder: Path, names: list[x509.GeneralName]) -> bool:
        try:
            tls.load(folder)
        except ConfigError:
            return False
        certificate = x509.load_pem_x509_certificate((folder / tls.CERTIFICATE).read_bytes())
        named = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return (
            list(named) == names
            and certificate.not_valid_after_utc > datetime.now(timezone.utc) + RENEWAL
            and certificate.serial_number not in self._state.superseded
            and self._signer.has_issued(certificate)
        )


def has_tunnel_key(folder: Path) -> bool:
    return (folder / TUNNEL_KEY).exists()


def known_digests(folder: Path) -> set[str]:
    """Return `Authority.digests`, or nothing if the folder has no authority. It creates none."""
    return Authority(folder).digests if (folder / tls.AUTHORITY).exists() else set()


def _write(pair: KeyPair, folder: Path) -> None:
    write_private(folder / tls.KEY, pair.key.encode())
    write_private(folder / tls.CERTIFICATE, pair.certificate.encode())
