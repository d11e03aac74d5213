"""Lends our C the functions of the libsodium inside PyNaCl, whose own wrappers need the GIL."""

from __future__ import annotations

import importlib
from typing import Any

import cffi

from distcache.core.errors import SetupError


def _binding() -> Any:
    binding = importlib.import_module("nacl._sodium")
    if binding.lib.sodium_init() < 0:
        raise SetupError("libsodium cannot start")
    return binding


def function(ffi: cffi.FFI, name: str) -> Any:
    """Return the address of one of libsodium's functions, as a pointer of `ffi`."""
    binding = _binding()
    return ffi.cast("void *", binding.ffi.addressof(binding.lib, name))


def has_aes() -> bool:
    """Return whether this processor has the instructions that libsodium's AES-GCM needs."""
    return bool(_binding().lib.crypto_aead_aes256gcm_is_available())
