import os
import subprocess
from importlib import metadata

import pytest

from distcache.experiments.evaluation import provenance

pytestmark = pytest.mark.process

RELEASE = f"v{metadata.version('distcache-tofino')}"


@pytest.fixture
def checkout(tmp_path):
    """A repository with one commit, and that commit's name."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}

    def git(*arguments):
        command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    for name in ("code/one.py", "other.py", "docs/skew.json"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("1")
    git("init", "--quiet")
    git("add", ".")
    git("commit", "--quiet", "--no-gpg-sign", "--message", "One")
    return git("rev-parse", "HEAD")[:12]


def test_changed_code_marks_the_commit_and_results_do_not(tmp_path, checkout):
    for result in ("docs/skew.json", "results.json"):
        (tmp_path / result).write_text("2")
    assert provenance.commit(tmp_path / "code/one.py") == checkout
    (tmp_path / "other.py").write_text("2")
    assert provenance.commit(tmp_path / "code/one.py") == f"{checkout}-dirty"


def test_a_copy_inside_another_checkout_is_the_release(tmp_path, checkout):
    (tmp_path / "code/installed.py").touch()
    assert provenance.commit(tmp_path / "code/installed.py") == RELEASE


def test_without_git_it_is_the_release(tmp_path, checkout, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert provenance.commit(tmp_path / "code/one.py") == RELEASE
