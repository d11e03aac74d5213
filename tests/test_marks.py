import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.process

TESTS = Path(__file__).parent
SUITE = """
import subprocess
import pytest
from distcache import p4_16
from distcache.tofino.soft import compile_program

@pytest.fixture
def child():
    subprocess.run(["true"])

def test_pure(): pass
def test_unmarked_process(): subprocess.run(["true"])
def test_unmarked_fixture(child): pass
def test_unmarked_switch(): compile_program(p4_16.source("client_leaf"))
def test_with_a_lab(lab): pass

@pytest.mark.process
def test_marked(child): pass
"""


def test_only_unmarked_tests_are_quick_and_one_that_needs_a_mark_fails(tmp_path):
    shutil.copy(TESTS / "conftest.py", tmp_path)
    (tmp_path / "test_suite.py").write_text(SUITE)
    command = [sys.executable, "-m", "pytest", "--color=no", "-m", "quick"]
    environment = {**os.environ, "PYTHONPATH": str(TESTS)}
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    assert "2 failed, 1 passed, 2 deselected, 1 error" in output
    assert "a quick test starts a process" in output and "a quick test loads a software switch" in output
