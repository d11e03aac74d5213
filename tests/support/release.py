"""The first release, installed from this repository's history, for tests of what has to stay compatible.

It gets a virtual environment of its own, which borrows only the third-party libraries of ours. pip builds it,
and fetches setuptools for that.
"""

import fcntl
import os
import subprocess
import sys
import venv
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from support import labs
from support.programs import RELEASE_COMMIT, ROOT, require

# A playbook plans the deployment with the Python that runs Ansible, so the release needs its own command.
_ANSIBLE_PLAYBOOK = "#!{python}\nfrom ansible.cli.playbook import main\nmain()\n"


@dataclass(frozen=True)
class Installation:
    """A Python that has DistCache, and the source tree from which it was installed."""

    python: Path
    source: Path

    @property
    def command(self):
        return [str(self.python), "-m", "distcache"]

    def run(self, *arguments, cwd=None, status=0):
        """Run this Python, which has to end with `status` and without a traceback."""
        command = [self.python, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=cwd, env=environment(), capture_output=True, text=True, timeout=540
        )
        assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done

    def distcache(self, *arguments, **options):
        return self.run("-m", "distcache", *arguments, **options)


CURRENT = Installation(Path(sys.executable), ROOT)


class Lab(labs.Lab):
    """A lab's folder, as one installation's command line sees it."""

    def __init__(self, installation, folder):
        super().__init__(folder)
        self.installation = installation

    def run(self, *arguments, **options):
        return self.installation.distcache(*arguments, cwd=self.folder, **options)


@contextmanager
def running(installation, folder, topology=labs.SMALL, *flags):
    """Yield a lab that this installation has started. The current code takes it down afterwards."""
    try:
        yield Lab(installation, folder).up("--port", "0", *flags, topology=topology)
    finally:
        Lab(CURRENT, folder).run("lab", "down")


def lost(old, new, path=""):
    """Return the paths at which the JSON value `new` lacks or changes what `old` has. It may add keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        absent = [f"{path}/{key} is absent" for key in old if key not in new]
        return absent + [p for key in old if key in new for p in lost(old[key], new[key], f"{path}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [p for index, item in enumerate(old) for p in lost(item, new[index], f"{path}/{index}")]
    return [] if old == new else [f"{path} was {old!r:.200} and is {new!r:.200}"]


def environment():
    """Return our environment, without what could lead a program to other code or to another cluster."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("DISTCACHE_", "PYTHONPATH"))}


def installed(tmp_path_factory):
    """Return the release. It is installed once in a run, by whichever of xdist's workers asks first."""
    require("history")
    shared = tmp_path_factory.getbasetemp()
    folder = (shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared) / "release"
    folder.mkdir(exist_ok=True)
    release = Installation(folder / "environment/bin/python", folder / "source")
    with (folder / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "complete").exists():
            _install(release)
            (folder / "complete").touch()
    return release


def _install(release):
    release.source.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "archive", RELEASE_COMMIT], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", release.source], input=archive, check=True)
    prefix = release.python.parents[1]
    venv.create(prefix, clear=True, symlinks=True)
    options = ("--quiet", "--disable-pip-version-check", "--no-deps", "--no-compile")
    CURRENT.run("-m", "pip", "--python", release.python, "install", *options, release.source)
    # These folders come after the release's own. Python reads no .pth file in them, so an editable install
    # of the current code stays out of sight.
    libraries = [folder for folder in sys.path if Path(folder).name in ("site-packages", "dist-packages")]
    (packages,) = prefix.glob("lib/python*/site-packages")
    (packages / "libraries.pth").write_text("\n".join(libraries))
    (playbook := prefix / "bin/ansible-playbook").write_text(_ANSIBLE_PLAYBOOK.format(python=release.python))
    playbook.chmod(0o755)
