"""Commands that need more than a plain install say so."""

from __future__ import annotations

import importlib.util

from distcache.core.errors import SetupError


def require(extra: str, *modules: str) -> None:
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        raise SetupError(
            f"this command needs {', '.join(missing)}; in DistCache's checkout, run: pip install '.[{extra}]'"
        )
