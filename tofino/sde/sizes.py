"""The build settings of p4_16/include/sizes.p4."""

from __future__ import annotations

from dataclasses import dataclass, replace

from distcache.core.errors import ConfigError
from distcache.core.programs import CLIENT_LEAVES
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
    layers: int = 2

    def __post_init__(self) -> None:
        if self.layers not in (2, 3):
            raise ConfigError(f"a cluster has 2 or 3 layers, not {self.layers}")
        if self.cache_slots is not None and not 1 <= self.cache_slots <= _MAX_SLOTS:
            raise ConfigError(f"a cache has 1 to {_MAX_SLOTS} slots, not {self.cache_slots}")
        widths = range(_BLOCK_BYTES, _MAX_VALUE_BYTES + 1, _BLOCK_BYTES)
        if self.value_bytes not in (None, *widths, NODE_SLOT_BYTES):
            raise ConfigError(
                f"the value width is a multiple of {_BLOCK_BYTES} bytes, from {_BLOCK_BYTES} to "
                f"{_MAX_VALUE_BYTES}, not {self.value_bytes}"
            )

    def of(self, program: str) -> Sizes:
        """Return the sizes that this program is built with. Only a leaf with clients sees the third layer."""
        return self if program in CLIENT_LEAVES else replace(self, layers=2)

    def defines(self) -> dict[str, int]:
        blocks = self.value_bytes and self.value_bytes // _BLOCK_BYTES
        third = 1 if self.layers == 3 else None
        chosen = {"CACHE_SLOTS": self.cache_slots, "VALUE_BLOCKS": blocks, "THIRD_LAYER": third}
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
        chosen = self.document().items()
        return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in chosen if value is not None)

    def document(self) -> dict[str, int | None]:
        """Return the sizes to store. The first release refuses `layers`, so two are left unsaid."""
        return {name: value for name, value in vars(self).items() if (name, value) != ("layers", 2)}


# The build with the widest values. A pair of words takes twice the map RAMs of one, so it has fewer slots.
WIDE = Sizes(cache_slots=16384, value_bytes=_MAX_VALUE_BYTES)
THREE_LAYERS = Sizes(layers=3)
SIZE_ADVICE = f"The default sizes fit both chips. The widest values need `--target tofino2 {WIDE.options()}`."
