import asyncio
from dataclasses import replace

import pytest

from distcache.control import growth, lease, membership
from distcache.core.errors import ConfigError, SetupError
from support.clusters import layout, serving


def test_a_state_in_mid_migration_reads_back(tmp_path):
    state = membership.advance(growth.adopt(serving(layout()), layout(servers="abc")))
    state = replace(state, down_links=[("edge", "spine1")])
    lease.save(tmp_path / "state", state)
    assert state.migrations and lease.load(tmp_path / "state") == state


@pytest.mark.parametrize(
    ("old", "new"), [('"serving"', '"odd"'), ('"epoch"', '"other"'), ('["a", ', '["z", ')]
)
def test_a_damaged_state_is_refused(tmp_path, old, new):
    path = tmp_path / "state"
    lease.save(path, serving(layout()))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ConfigError, match="is damaged"):
        lease.load(path)


def test_two_controllers_cannot_share_a_file(tmp_path):
    async def both():
        async with lease.FileLease(tmp_path / "state").taken(), lease.FileLease(tmp_path / "state").taken():
            pass

    with pytest.raises(SetupError, match="another controller"):
        asyncio.run(both())
