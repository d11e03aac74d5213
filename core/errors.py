"""The errors that DistCache raises. Each message names the cause and, where there is one, the remedy."""


class DistCacheError(Exception):
    """The base of every DistCache error."""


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


class CommandError(DistCacheError):
    """Redis's error for a command, as for adding to what is no number. Nothing was changed."""
