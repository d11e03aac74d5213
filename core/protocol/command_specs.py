"""What a row of the table in command_table.py says of a Redis command, and how its keys are found.

Positions and arities count a command's words, of which the name is word 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from distcache.core.protocol.wire import Op


class Handling(Enum):
    """How DistCache serves a command."""

    # A COMMAND or a QUERY carries it, with one key, to a store of any kind. A call may carry it too.
    STORE = auto()
    # A client turns it into a GET or a SET for each key, or a call carries it.
    SPLIT = auto()
    # A call carries it to the Redis that has its keys.
    CALL = auto()
    # The proxy asks every server for its keys.
    KEYSPACE = auto()
    # With `--admin`, a call carries it to every store, or to the one that has its key.
    ADMIN = auto()
    # The proxy answers it itself, or turns it into other commands.
    PROXY = auto()
    # It is refused.
    NONE = auto()


class Reply(Enum):
    """The kinds of reply that need more than passing on."""

    OTHER = auto()
    # A simple string, which hiredis does not tell from a bulk string.
    STATUS = auto()
    # The number of its keys that exist, so the replies for single keys add up.
    KEY_COUNT = auto()
    # An array that starts with the name of one of its keys.
    NAMES_KEY = auto()
    # An entry for each stream, which starts with the stream's name.
    BY_STREAM = auto()


class Search(Enum):
    """How a run of keys is found. The values stand for them in servers/stores/script_prelude.lua."""

    # From `first` to `last`, by `step`.
    RANGE = "r"
    # The word before `first` says how many there are.
    COUNTED = "c"
    # The first half of what follows the word STREAMS, which is looked for from `first` on.
    STREAMS = "s"
    # The word after each option STORE or STOREDIST, from `first` on.
    STORE_OPTION = "o"
    # The word after each option BY or GET that has a `*`. These are patterns of keys.
    PATTERN_OPTION = "p"


_OPTIONS_OF = {Search.STORE_OPTION: (b"store", b"storedist"), Search.PATTERN_OPTION: (b"by", b"get")}


def option(word: bytes) -> bytes:
    """Return an option's name as Redis reads it: in any case, and only up to a zero byte."""
    return word[:16].partition(b"\0")[0].lower()


class KeySpec(NamedTuple):
    """A run of keys among a command's words, and whether the command reads, writes or deletes them."""

    op: Op
    first: int = 1
    # A negative position counts from the end: -1 is the last word.
    last: int = 1
    step: int = 1
    search: Search = Search.RANGE

    def positions(self, words: Sequence[bytes]) -> Sequence[int]:
        """Return where the keys are. The words may be too few, or otherwise malformed."""
        first, last = self.first, self.last if self.last >= 0 else len(words) + self.last
        if self.search is Search.COUNTED:
            count = b"".join(words[first - 1 : first])[:9]
            last = first - 1 + self.step * (int(count) if count.isdigit() else 0)
        elif self.search is Search.STREAMS:
            while first < len(words) and (name := option(words[first])) != b"streams":
                # A group or a consumer may be named like an option.
                first += 3 if name == b"group" else 1
            first += 1
            last = first - 1 + (len(words) - first) // 2
        elif self.search is not Search.RANGE:
            return self._after_options(words)
        return range(first, min(last + 1, len(words)), self.step)

    def _after_options(self, words: Sequence[bytes]) -> list[int]:
        found, at = [], self.first
        while at + 1 < len(words):
            name = option(words[at])
            if name in _OPTIONS_OF[self.search] and (name.startswith(b"store") or b"*" in words[at + 1]):
                found.append(at + 1)
            at += 1 + any(name in names for names in _OPTIONS_OF.values())
        return found


@dataclass(frozen=True)
class CommandSpec:
    """What is known of one command."""

    # The number of words. A negative arity means at least that many.
    arity: int
    keys: tuple[KeySpec, ...]
    writes: bool
    service: Handling
    reply: Reply = Reply.OTHER
    # A limit that the arity cannot express.
    max_words: int | None = None
    # A client may send it before it has authenticated.
    no_auth: bool = False
    # Redis 6.2 lacks it. This is noted only for the commands that a store is sent.
    needs_redis_7: bool = False
    # How many words after its key the new value stands, if the command replaces the whole value.
    value_offset: int | None = None
    # If word 2 is a time, the option of SET that has the same unit: ex, px, exat or pxat.
    time_unit: bytes = b""
    # The word from which on such an option may stand.
    time_options_from: int | None = None
    # It waits for data, unless it is part of a transaction. XREAD and XREADGROUP do only with BLOCK.
    blocks: bool = False
    # Word 1 is a script.
    is_script: bool = False
    # The patterns by which it reads further keys.
    patterns: KeySpec | None = None
    # Why it is refused, if it is.
    refusal: str = ""

    def key_positions(self, words: Sequence[bytes]) -> list[int]:
        return [position for run in self.keys for position in run.positions(words)]

    def accepts(self, words: int) -> bool:
        """Return whether the command may have this many words."""
        if self.arity > 0:
            return words == self.arity
        return -self.arity <= words <= (self.max_words or words)


def arity_error(name: bytes) -> str:
    """Return Redis's message for a command with too few or too many words."""
    return f"wrong number of arguments for '{name.decode()}' command"
