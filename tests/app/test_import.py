import asyncio
import json
import os

import pytest
import redis

from distcache.clients import importing
from distcache.core import wire
from support import stores


@pytest.fixture
def source():
    with stores.redis_server("--requirepass", "p w") as (address, _):
        url = f"redis://:p%20w@{address}"
        with redis.Redis.from_url(url) as connection:
            yield url, connection


def test_strings_arrive_with_their_expiry_and_the_rest_is_accounted_for(lab, client, source):
    url, old = source
    strings = {b"imp:\xff\n": b"", b"imp:large": os.urandom(wire.MAX_VALUE), b"imp:plain": b"v"}
    old.mset({**strings, "imp:newer": "old", b"imp:huge\x1b": bytes(wire.MAX_VALUE + 9)})
    old.set("imp:mortal", "v", ex=1000)
    old.rpush("imp:list", 1)
    client.set("imp:newer", "new")
    done = lab.run("import", url, "--json", status=1)
    counts = json.loads(done.stdout)
    assert [counts[kind] for kind in ("copied", "kept", "other_types", "refused")] == [4, 1, 1, 1]
    assert "imp:huge\\x1b: the value has 1048585 bytes and the limit is 1048576" in done.stderr
    assert client.mget([*strings, "imp:newer"]) == [*strings.values(), b"new"]
    assert 900 < client.ttl("imp:mortal") <= 1000 and client.ttl("imp:plain") == -1
    old.delete(b"imp:huge\x1b")
    lab.run("import", url, "--overwrite")
    assert client.get("imp:newer") == b"old"


def test_an_interrupted_import_goes_on_where_it_was(lab, client, source, tmp_path):
    url, old = source
    old.mset(values := {b"resume:%d" % n: b"%d" % n for n in range(1500)})

    def stop_halfway(progress, total):
        if progress.seen > total / 2:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        asyncio.run(importing.copy(url, lab.service, record := tmp_path / "progress", False, stop_halfway))
    assert "p%20w" not in record.read_text()
    done = lab.run("import", url, "--progress", record, "--json")
    assert done.stderr.startswith("Resuming at") and not record.exists()
    assert [json.loads(done.stdout)[kind] for kind in ("copied", "kept")] == [1500, 0]
    assert client.mget(values) == list(values.values())


def test_a_source_that_will_not_do_is_named(lab, source):
    assert "URL will not do" in lab.run("import", "nowhere", status=1).stderr
    assert "cannot read the Redis" in lab.run("import", source[0].replace("p%20w", "x"), status=1).stderr
