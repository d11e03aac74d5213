"""Find and import `bfrt_grpc`, the Python client that comes with the SDE."""

from __future__ import annotations

import importlib
import importlib.util
import logging
import os
import sys
import threading
from pathlib import Path
from typing import Any

from distcache.core.errors import SetupError

_PLACE = "lib/python3*/site-packages/tofino"
_importing = threading.Lock()


def load_client() -> Any:
    """Import and return `bfrt_grpc.client`, from Python's own path or from under $SDE_INSTALL."""
    with _importing:
        if "bfrt_grpc.client" in sys.modules:
            return sys.modules["bfrt_grpc.client"]
        package = _find_package()
        # Its stubs import each other as top-level modules, and the SDE keeps their dependencies nearby.
        # These go last, so that the SDE's old copies of grpcio and protobuf do not displace ours.
        extra = [str(path) for path in (package.parent, package, package.parent.parent)]
        extra = [path for path in extra if path not in sys.path]
        sys.path += extra
        try:
            client = importlib.import_module("bfrt_grpc.client")
        except Exception as error:  # Stale stubs raise TypeError, RuntimeError or protobuf's VersionError.
            raise SetupError(
                f"the SDE's client in {package} does not load: {error}. It needs the packages six and "
                "googleapis-common-protos, and stubs that suit the installed protobuf; or use the grpc driver"
            ) from error
        finally:
            for path in extra:
                sys.path.remove(path)
        # It prints every step of a connection to stderr.
        for name in ("bfruntime_grpc_client", "bfruntime_parse"):
            logging.getLogger(name).setLevel(logging.WARNING)
        return client


def _find_package() -> Path:
    spec = importlib.util.find_spec("bfrt_grpc")
    if spec is not None and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations)))
    install = os.environ.get("SDE_INSTALL")
    found = sorted(Path(install).glob(f"{_PLACE}/bfrt_grpc/client.py")) if install else []
    if not found:
        where = (
            f"in {install}/{_PLACE}" if install else f"in $SDE_INSTALL/{_PLACE}, as SDE_INSTALL is not set"
        )
        raise SetupError(
            f"the SDE's client bfrt_grpc is not on Python's path, nor {where}. "
            "Set SDE_INSTALL to the SDE's install directory, or use the grpc driver"
        )
    ours = f"python3.{sys.version_info.minor}"
    return next((path for path in found if ours in path.parts), found[-1]).parent
