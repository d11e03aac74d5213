"""Checks for the optional dependencies that some commands need."""

from __future__ import annotations

import importlib.util

from distcache.core.errors import SetupError


def require(extra: str, *modules: str) -> None:
    """Raise an error that names the extra to install, unless all these modules can be imported."""
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        raise SetupError(
            f"this command needs {', '.join(missing)}; in DistCache's checkout, run: pip install '.[{extra}]'"
        )
