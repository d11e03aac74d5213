import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.packets import needs_root

pytestmark = [pytest.mark.switch, pytest.mark.store, pytest.mark.slow]


@needs_root
def test_the_path_for_hardware_runs_on_veths_and_grpc(tmp_path):
    """With the wall clock and a real Redis."""
    command = ["unshare", "--net", sys.executable, "-m", "support.testbed_on_veths", tmp_path]
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    served, hits, left_in_switches = map(float, done.stdout.split())
    assert served > 0.9 and hits > 0.5 and left_in_switches == 0
