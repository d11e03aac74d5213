"""BF Runtime for the software switch: a gRPC server, and a driver that needs no sockets."""

from distcache.tofino.soft.bfrt.local import LocalDriver
from distcache.tofino.soft.bfrt.server import BfRuntimeServer

__all__ = ["BfRuntimeServer", "LocalDriver"]
