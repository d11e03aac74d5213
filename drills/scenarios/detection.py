"""Tells a scenario from a topology."""

from __future__ import annotations

import re
from pathlib import Path

from distcache.core.files import read_text


def is_scenario(path: Path) -> bool:
    """Return whether the file has more of a scenario's keys than of a topology's. It may be no valid YAML."""
    text = re.sub(r"(?:^|\s)#.*", "", read_text(path), flags=re.MULTILINE)

    def count(keys: str) -> int:
        return len(re.findall(rf"""(?:^|[{{,\s])["']?(?:{keys})["']?\s*:""", text))

    return count("faults?|soak|objectives|workload|victim") > count("leaves|servers|clients")
