"""`make test` passes on a machine that lacks programs, and says what to install."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import programs

pytestmark = pytest.mark.process

ROOT = Path(__file__).parents[1]
SUITE = """
import pytest
from support import programs, stores

@pytest.fixture(scope="module")
def store():
    with stores.memcached() as started:
        yield started

def test_fixture(store): pass
def test_same_fixture(store): pass

@pytest.mark.requires("tshark", "openssl", "etcd")
def test_marked(store): pass

def test_present():
    programs.require("openssl")

def test_other_skip():
    pytest.skip("for another reason")
"""
ADVICE = [
    "   1 without etcd",
    "   2 without memcached",
    "   1 without tshark",
    "On Debian or Ubuntu: sudo apt-get install etcd-server memcached tshark",
]


def folder_of(folder, scripts):
    """Return a folder for PATH that has only these programs."""
    folder.mkdir()
    for name, text in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    return str(folder)


def run_suite(folder, ci, *flags):
    shutil.copy(ROOT / "tests/conftest.py", folder)
    (folder / "test_suite.py").write_text(SUITE)
    path = folder_of(folder / "bin", {"openssl": ""})
    environment = {**os.environ, "PATH": path, "CI": ci, "PYTHONPATH": str(ROOT / "tests"), "COLUMNS": "80"}
    command = [sys.executable, "-m", "pytest", "-ra", "--color=no", *flags]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return done.returncode, done.stdout.splitlines()


@pytest.mark.parametrize(("ci", "workers"), [("", "0"), ("false", "2")])
def test_a_missing_program_skips_and_the_last_lines_say_what_to_install(ci, workers, tmp_path):
    status, lines = run_suite(tmp_path, ci, "--numprocesses", workers)
    assert (status, lines[-5:-1]) == (0, ADVICE)
    assert "1 passed, 4 skipped" in lines[-1]


def test_in_ci_a_missing_program_is_a_failure(tmp_path):
    status, lines = run_suite(tmp_path, "true")
    assert (status, lines[-5:-1]) == (1, ADVICE)
    assert "1 passed, 1 skipped, 3 errors" in lines[-1]


def test_nothing_is_advised_when_nothing_is_missing(tmp_path):
    status, lines = run_suite(tmp_path, "true", "-k", "present or other")
    assert status == 0 and not any("could not run" in line for line in lines)


def test_only_root_has_what_root_needs(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert not programs.NEEDS["root"].is_met()


def test_a_tree_without_the_releases_commit_lacks_the_history(monkeypatch, tmp_path):
    monkeypatch.setattr(programs, "ROOT", tmp_path)
    for ci, ending in (("", pytest.skip.Exception), ("true", pytest.fail.Exception)):
        monkeypatch.setenv("CI", ci)
        with pytest.raises(ending, match="needs history"):
            programs.require("history")


def test_ci_installs_every_package_that_a_test_needs():
    installed = set(re.findall(r"[\w-]+:([\w-]+)", (ROOT / ".ci/run").read_text()))
    assert {need.package for need in programs.NEEDS.values()} - installed == {None}


@pytest.mark.requires("make")
@pytest.mark.parametrize("broken", [[], ["npm", "micromamba"]], ids=["absent", "failing"])
def test_make_comes_to_the_tests_without_npm_and_actionlint(broken, tmp_path):
    scripts = {**dict.fromkeys(broken, "exit 1"), "pytest": "echo tested"}
    # There is no virtual environment here, so its pip fails too.
    command = [
        shutil.which("make"),
        "-s",
        "-f",
        ROOT / "Makefile",
        "--old-file=lint",
        "TOOLS=",
        "PYTEST=pytest",
    ]
    environment = {"PATH": folder_of(tmp_path / "bin", scripts)}
    done = subprocess.run([*command, "test"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["tested"]), done.stderr
