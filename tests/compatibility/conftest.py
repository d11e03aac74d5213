import pytest

from support import release


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    return release.installed(tmp_path_factory)
