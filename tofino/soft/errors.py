"""The errors that the software switch and its compiler raise."""

from distcache.core.errors import DistCacheError


class CompileError(DistCacheError):
    """The P4 is wrong, or outside the subset that the software switch runs."""

    def __init__(self, file: str, line: int, reason: str) -> None:
        super().__init__(f"{file}:{line}: {reason}")
        self.file = file
        self.line = line
        self.reason = reason


class SwitchError(DistCacheError):
    """A switch refused a call, and changed nothing."""


class BadArgumentError(SwitchError, ValueError):
    """A name, index, port or value that the program or the chip does not have."""


class EntryExistsError(SwitchError):
    """The table already has an entry with this key."""


class EntryNotFoundError(SwitchError):
    """The table has no entry with this key."""


class TableFullError(SwitchError):
    """The table holds as many entries as its `size`."""


class ConstEntryError(SwitchError):
    """The P4 fixes these entries, or this default action, with `const`."""


class SwitchDownError(SwitchError):
    """The switch has failed, or its fabric is closed."""
