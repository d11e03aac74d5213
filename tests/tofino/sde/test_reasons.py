import shlex
from pathlib import Path

import pytest

from distcache.tofino.sde.compiler import run_compiler


@pytest.mark.process
@pytest.mark.parametrize("error", ["a.p4(3):syntax error, unexpected ;", "a.p4(3): error: no such type"])
def test_the_reason_starts_at_the_first_error(tmp_path, error):
    printed = f"warning: unused\n0 errors, 1 warning generated.\n{error}\n1 error, 0 warnings generated."
    script = f"printf %s {shlex.quote(printed)}; exit 1"
    reason = run_compiler(Path("/bin/sh"), ["-c", script], tmp_path, tmp_path / "log")
    assert reason == f"{error}\n1 error, 0 warnings generated."
