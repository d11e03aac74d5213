"""The errors with which a daemon declines a call."""

from __future__ import annotations

from distcache.core.errors import DistCacheError


class RefusedError(DistCacheError):
    """A daemon will not do what it was asked, and says why."""


class UnknownMethodError(RefusedError):
    """A daemon lacks the method that was called, as it is of an earlier release."""
