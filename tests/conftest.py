import signal

import pytest

from distcache.core.runtime import startup
from support import labs, marks, programs

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    config.pluginmanager.register(programs)
    config.pluginmanager.register(marks)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Every module and test lasts as long as the run, and need not be searched for garbage."""
    with startup.importing():
        return (yield)


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """A small lab for tests that break nothing in it. Each uses keys of its own."""
    with labs.running(tmp_path_factory.mktemp("shared-lab")) as running:
        yield running


@pytest.fixture
def client(lab):
    with lab.client(timeout=20) as connected:
        yield connected
