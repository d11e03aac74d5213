import logging

import pytest


@pytest.fixture(autouse=True)
def quiet():
    """The daemons would log every fault."""
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)
