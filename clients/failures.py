"""Chooses the error for a request that is given up, by what the request may have changed."""

from __future__ import annotations

from distcache.clients.requests import Request
from distcache.core.errors import (
    DistCacheError,
    OutcomeUnknownError,
    RequestTimeoutError,
    StoreError,
    UnavailableError,
)
from distcache.core.protocol.keys import key_text
from distcache.core.protocol.wire import READ_OPS, Op

_NOT_APPLIED = "; the write was not applied"
_MAYBE_APPLIED = "; the write may or may not have been applied: read the key to find out"


def is_unanswered(result: object) -> bool:
    """Return whether a request has ended without its server's answer. A store's refusal is an answer."""
    return isinstance(result, RequestTimeoutError | UnavailableError)


def is_wrong_type(error: DistCacheError) -> bool:
    """Return whether a GET has found a key that is no string, which is no fault of the cluster."""
    return isinstance(error, StoreError) and error.refusal is not None and error.refusal.code == "WRONGTYPE"


def failure(op: int, cause: str, *, known: bool, may_be_applied: bool = False) -> DistCacheError:
    """Return the error for a request that is given up. `known` says that the cause is more than silence."""
    if op in READ_OPS:
        if known:
            return UnavailableError(cause)
        return RequestTimeoutError(f"{cause}; check the address, and that the switches and shims are running")
    error = (
        OutcomeUnknownError(cause + _MAYBE_APPLIED)
        if may_be_applied
        else UnavailableError(cause + _NOT_APPLIED)
    )
    error.write_cause = cause
    return error


def series_failure(error: DistCacheError, failed: Request, position: int, count: int) -> DistCacheError:
    """Return the error for `count` requests, of which the one at `position` has failed with `error`.

    Writes go one after another. Once one has been applied, no error that says "nothing was changed" is true.
    """
    unknown = isinstance(error, OutcomeUnknownError)
    if failed.op in READ_OPS or count == 1 or not (position or unknown):
        return error
    cause = error.write_cause or str(error)
    verb = "deleted" if failed.op == Op.DELETE else "written"
    key = f"key {position + 1} of {count}, '{key_text(failed.key[:64])}',"
    account = [f"{key} {'may or may not have been' if unknown else 'was not'} {verb}"]
    if position:
        account.insert(0, f"the first {position} keys were {verb}" if position > 1 else f"key 1 was {verb}")
    if position + 1 < count:
        account.append(f"no later key was {verb}")
    partial = OutcomeUnknownError(f"stopped part of the way: {'; '.join(account)}. The cause: {cause}")
    partial.__cause__ = error
    return partial
