"""Says which code is running, so that a result can record what made it."""

from __future__ import annotations

import os
import subprocess
from pathlib import Path

from distcache.core import release

_GIT_SECONDS = 30


def commit(source: Path = Path(__file__)) -> str:
    """Return the commit of the checkout that tracks `source`, or else the release's version, as "v1.2.3".

    The commit ends in "-dirty" if a tracked file has changed, other than in docs/, where results are kept.
    """
    # An editable install links each file to its checkout.
    source = source.resolve()
    # In a git hook, these variables would name another repository.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}

    def git(*arguments: str) -> str:
        return (
            subprocess.run(
                ["git", "--no-optional-locks", "-C", source.parent, *arguments],
                env=environment,
                capture_output=True,
                check=True,
                timeout=_GIT_SECONDS,
            )
            .stdout.decode(errors="replace")
            .strip()
        )

    try:
        # An installed copy may lie inside some other project's checkout.
        git("ls-files", "--error-unmatch", source.name)
        changed = git("status", "--porcelain", "--untracked-files=no", "--", ":/", ":(top,exclude)docs")
        return git("rev-parse", "--short=12", "HEAD") + ("-dirty" if changed else "")
    except (OSError, subprocess.SubprocessError):
        return f"v{release.version()}"
