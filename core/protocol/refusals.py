"""The value of a STORE_ERROR reply, which says which store refused a request and with what error.

    Redis refused: OOM command not allowed when used memory > 'maxmemory'.
    Memcached refused: object too large for cache
    the stored value has 2000000 bytes and the limit is 1048576

The value is the store's name, " refused: " and the store's own error. A refusal of the shim's own is the
bare text. These bytes are part of the wire format, so shims and clients of different releases agree on them.
The decoded value is a `Refusal` of core/errors.py, which a `StoreError` carries.
"""

from __future__ import annotations

from distcache.core.errors import Refusal, StoreError, StoreKind

_PREFIXES = {StoreKind.REDIS: b"Redis refused: ", StoreKind.MEMCACHED: b"Memcached refused: "}


def encode(refusal: Refusal) -> bytes:
    """Return the value of the STORE_ERROR reply."""
    return refusal.error if refusal.store is None else _PREFIXES[refusal.store] + refusal.error


def decode(value: bytes) -> Refusal:
    """Read the value of a STORE_ERROR reply. Any bytes are accepted, and `encode` gives them back."""
    for store, prefix in _PREFIXES.items():
        if value.startswith(prefix):
            return Refusal(store, value.removeprefix(prefix))
    return Refusal(None, value)


def to_error(refusal: Refusal) -> StoreError:
    """Return the error that carries this refusal. Its message is the text of the reply."""
    error = StoreError(encode(refusal).decode(errors="replace"))
    error.refusal = refusal
    return error
