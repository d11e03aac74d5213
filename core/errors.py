"""The errors that DistCache raises. Each message names the cause and, where there is one, the remedy."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto


class StoreKind(Enum):
    """The stores that a refusal can name."""

    REDIS = auto()
    MEMCACHED = auto()


@dataclass(frozen=True)
class Refusal:
    """Why a request was not carried out. core/protocol/refusals.py has its form on the wire."""

    # None if the shim itself refused.
    store: StoreKind | None
    # The error as the store gave it, without the framing of the store's protocol.
    error: bytes

    @property
    def code(self) -> str:
        """The error's code, such as OOM or READONLY, or "" if it has none.

        As in Redis's protocol, the code is a first word in capitals. Memcached's errors have none.
        """
        word = self.error.decode(errors="replace").partition(" ")[0]
        return word if word.isupper() and self.store is not StoreKind.MEMCACHED else ""

    @property
    def message(self) -> str:
        """The error without its code."""
        text = self.error.decode(errors="replace")
        return text.partition(" ")[2] if self.code else text


class DistCacheError(Exception):
    """The base of every DistCache error."""

    # Set where the message goes on to say whether a write was applied: the part before that.
    write_cause: str | None = None


class ConfigError(DistCacheError):
    """A file or setting that the user wrote is wrong."""


class SetupError(DistCacheError):
    """This machine lacks something: a program, a free port, a permission."""


class InvalidRequestError(DistCacheError, ValueError):
    """A key or value cannot be accepted. Nothing was changed."""


class UnavailableError(DistCacheError):
    """The service could not be reached or is not serving. Nothing was changed."""


class RequestTimeoutError(DistCacheError):
    """No answer came in time."""


class OutcomeUnknownError(RequestTimeoutError):
    """A write was sent and not confirmed. It took effect once or not at all."""


class StoreError(DistCacheError):
    """The store behind the shim refused the request. Nothing was changed."""

    # The store, its error code and its message. None if the store failed without giving an error.
    refusal: Refusal | None = None


class CommandError(DistCacheError):
    """Redis's error for a command, as for adding to what is no number. Nothing was changed."""
