"""The build settings of p4_16/include/sizes.p4."""

from __future__ import annotations

from dataclasses import dataclass

from distcache.core.errors import ConfigError

_MAX_SLOTS = 65536
_BLOCK_BYTES = 16
_MAX_VALUE_BYTES = 256


@dataclass(frozen=True)
class Sizes:
    """The sizes to build with, where None is the P4's default. A chip may allow less than these limits."""

    cache_slots: int | None = None
    value_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.cache_slots is not None and not 1 <= self.cache_slots <= _MAX_SLOTS:
            raise ConfigError(f"a cache has 1 to {_MAX_SLOTS} slots, not {self.cache_slots}")
        widths = range(_BLOCK_BYTES, _MAX_VALUE_BYTES + 1, _BLOCK_BYTES)
        if self.value_bytes is not None and self.value_bytes not in widths:
            raise ConfigError(
                f"the value width is a multiple of {_BLOCK_BYTES} bytes, from {_BLOCK_BYTES} to "
                f"{_MAX_VALUE_BYTES}, not {self.value_bytes}"
            )

    def defines(self) -> dict[str, int]:
        blocks = self.value_bytes and self.value_bytes // _BLOCK_BYTES
        chosen = {"CACHE_SLOTS": self.cache_slots, "VALUE_BLOCKS": blocks}
        return {name: value for name, value in chosen.items() if value is not None}
