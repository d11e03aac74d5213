"""Marks that say what a test needs. A test with none of them is `quick`, and `make check` runs it.

As a pytest plugin, this also fails a quick test that starts a process or loads a software switch, so that the
marks stay true. Select by them with, for example, `pytest -m 'store and not lab'`.
"""

import sys

import pytest

from distcache.tofino.soft import build

NEEDS = {
    "lab": "starts a lab, which is dozens of processes",
    "store": "starts Redis or Memcached",
    "etcd": "starts etcd",
    "switch": "compiles P4 for the software switch, with a C compiler",
    "process": "starts some other process, such as a daemon or the command line",
    "slow": "takes many seconds of CPU time",
    "release": "installs the last release from the git history",
    "deployment": "needs root and several minutes; `make test-deploy` runs these",
}
_SPAWNS = frozenset(("subprocess.Popen", "os.fork", "os.posix_spawn", "os.system"))
# One list for the quick test that is running, if one is, with the processes that it has started.
_started = []


def _refuse(what, mark):
    pytest.fail(f"a quick test {what}; mark it, with {mark} or another of tests/support/marks.py")


def _audit(event, arguments):
    # It does not raise, since a test whose other thread has failed to start a process may wait for ever.
    if _started and event in _SPAWNS:
        _started[-1].append(str(arguments[:1]))


def pytest_configure(config):
    for name, meaning in {**NEEDS, "quick": "has none of the other marks"}.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")
    sys.addaudithook(_audit)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "lab" in item.fixturenames:
            item.add_marker("lab")
        if not any(mark.name in (*NEEDS, "requires") for mark in item.iter_markers()):
            item.add_marker("quick")
    # The files with only quick tests go last, where they fill the time of whichever worker is done first.
    slower = {item.path for item in items if not item.get_closest_marker("quick")}
    items.sort(key=lambda item: item.path not in slower)


def _guarded(item):
    if not item.get_closest_marker("quick"):
        return (yield)
    with pytest.MonkeyPatch.context() as patch:
        # The compiler starts only when the cache is cold, so the audit hook alone would miss most of these.
        patch.setattr(build, "cached", lambda *_: _refuse("loads a software switch", "`switch`"))
        _started.append(processes := [])
        try:
            result = yield
        finally:
            _started.clear()
    if processes:
        _refuse(f"starts a process, {processes[0]}", "`process`")
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from _guarded(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _guarded(item))
