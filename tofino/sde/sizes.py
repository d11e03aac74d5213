"""The build settings of p4_16/include/sizes.p4."""

from __future__ import annotations

from dataclasses import dataclass

from distcache.core.errors import ConfigError
from distcache.core.protocol.slots import NODE_SLOT_BYTES

_MAX_SLOTS = 65536
_BLOCK_BYTES = 16
_MAX_VALUE_BYTES = 256
# Tofino 1 has 48 stateful ALUs. Each gives 4 bytes of a value, and a cache needs some for its other work.
_TOO_WIDE_FOR_TOFINO = 48 * 4


@dataclass(frozen=True)
class Sizes:
    """The sizes to build with, where None is the P4's default. A chip may allow less than these limits."""

    cache_slots: int | None = None
    value_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.cache_slots is not None and not 1 <= self.cache_slots <= _MAX_SLOTS:
            raise ConfigError(f"a cache has 1 to {_MAX_SLOTS} slots, not {self.cache_slots}")
        widths = range(_BLOCK_BYTES, _MAX_VALUE_BYTES + 1, _BLOCK_BYTES)
        if self.value_bytes not in (None, *widths, NODE_SLOT_BYTES):
            raise ConfigError(
                f"the value width is a multiple of {_BLOCK_BYTES} bytes, from {_BLOCK_BYTES} to "
                f"{_MAX_VALUE_BYTES}, not {self.value_bytes}"
            )

    def defines(self) -> dict[str, int]:
        blocks = self.value_bytes and self.value_bytes // _BLOCK_BYTES
        chosen = {"CACHE_SLOTS": self.cache_slots, "VALUE_BLOCKS": blocks}
        return {name: value for name, value in chosen.items() if value is not None}

    def check_fit(self, target: str) -> None:
        """Refuse a width that cannot fit the chip, which the compiler would take long to find out."""
        if (self.value_bytes or 0) > _MAX_VALUE_BYTES:
            raise ConfigError(
                f"only the software switch holds values of {self.value_bytes} bytes. {SIZE_ADVICE}"
            )
        if target == "tofino" and (self.value_bytes or 0) >= _TOO_WIDE_FOR_TOFINO:
            raise ConfigError(
                f"Tofino 1 has too few stateful ALUs for values of {self.value_bytes} bytes. {SIZE_ADVICE}"
            )

    def options(self) -> str:
        """Return the options of `distcache p4 build` that select these sizes."""
        chosen = {"--cache-slots": self.cache_slots, "--value-bytes": self.value_bytes}
        return " ".join(f"{name} {value}" for name, value in chosen.items() if value is not None)


# The build with the widest values. A pair of words takes twice the map RAMs of one, so it has fewer slots.
WIDE = Sizes(cache_slots=16384, value_bytes=_MAX_VALUE_BYTES)
SIZE_ADVICE = f"The default sizes fit both chips. The widest values need `--target tofino2 {WIDE.options()}`."
