"""The error that refuses one item of a batch, and the gRPC status numbers of its codes."""

from __future__ import annotations

from distcache.tofino.driver import Code, DriverError, Failure

NUMBERS = {
    Code.OTHER: 2,
    Code.INVALID_ARGUMENT: 3,
    Code.NOT_FOUND: 5,
    Code.ALREADY_EXISTS: 6,
    Code.RESOURCE_EXHAUSTED: 8,
    Code.UNIMPLEMENTED: 12,
    Code.UNAVAILABLE: 14,
}
CODES = {number: code for code, number in NUMBERS.items()}


class RefusedError(DriverError):
    """The schema or the switch refuses one item."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.failure = Failure(code, message)


def invalid(message: str) -> RefusedError:
    return RefusedError(Code.INVALID_ARGUMENT, message)


def not_found(message: str) -> RefusedError:
    return RefusedError(Code.NOT_FOUND, message)


def unimplemented(message: str) -> RefusedError:
    return RefusedError(Code.UNIMPLEMENTED, message)
