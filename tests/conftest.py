import signal

import pytest

from support import labs, marks, programs

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    config.pluginmanager.register(programs)
    config.pluginmanager.register(marks)


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """A small lab for tests that break nothing in it. Each uses keys of its own."""
    with labs.running(tmp_path_factory.mktemp("shared-lab")) as running:
        yield running


@pytest.fixture
def client(lab):
    with lab.client(timeout=20) as connected:
        yield connected
