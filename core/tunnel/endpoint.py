"""What Python does with any tunnel endpoint: lend it libsodium, give it keys, and read its counters."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import cffi

from distcache.core.native import sodium as libsodium

SOURCES = Path(__file__).parent
API = SOURCES / "tunnel_api.h"

# As in tunnel.h and endpoint.h.
KEY_BYTES = 32
MAX_KEYS = 4
TICK_SECONDS = 0.1
DROP_REASONS = (
    "unauthenticated",
    "replayed",
    "malformed",
    "unknown_peer",
    "no_session",
    "incomplete",
    "closed",
    "unsent",
)

_FUNCTIONS = {
    "chacha_encrypt": "crypto_aead_chacha20poly1305_ietf_encrypt",
    "chacha_decrypt": "crypto_aead_chacha20poly1305_ietf_decrypt",
    "blake2b": "crypto_generichash_blake2b_salt_personal",
    "compare": "sodium_memcmp",
    "random": "randombytes",
}
_AES_FUNCTIONS = {
    "aes_encrypt": "crypto_aead_aes256gcm_encrypt",
    "aes_decrypt": "crypto_aead_aes256gcm_decrypt",
}


def declarations() -> str:
    return API.read_text()


def sodium(ffi: cffi.FFI) -> Any:
    """Return a `struct sodium` with the functions of the libsodium inside PyNaCl."""
    functions = _FUNCTIONS | (_AES_FUNCTIONS if libsodium.has_aes() else {})
    return ffi.new("struct sodium *", {field: libsodium.function(ffi, at) for field, at in functions.items()})


def count_keys(keys: bytes) -> int:
    """Return how many keys lie end to end in `keys`, or raise ValueError."""
    count, rest = divmod(len(keys), KEY_BYTES)
    if rest or not 1 <= count <= MAX_KEYS:
        raise ValueError(f"a tunnel takes 1 to {MAX_KEYS} keys of {KEY_BYTES} bytes, not {len(keys)} bytes")
    return count


def drops(ffi: cffi.FFI, library: Any, handle: Any) -> dict[str, int]:
    """Return how many datagrams the endpoint has dropped, by reason."""
    counts = ffi.new("uint64_t[]", len(DROP_REASONS))
    library.endpoint_drops(handle, counts)
    return {reason: int(counts[at]) for at, reason in enumerate(DROP_REASONS)}
