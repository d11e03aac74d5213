"""A topology's store URLs and store settings."""

import json

import pytest

from distcache.core import topology
from distcache.core.errors import ConfigError
from distcache.core.topology.stores import warnings
from support import labs


def with_stores(*urls, more=""):
    servers = "".join(f"      - {json.dumps({'store': url} if url else {})}\n" for url in urls)
    return f"version: 1\nspines: 1\nleaves:\n  - clients: 1\n    servers:\n{servers}{more}"


def refusal(text):
    with pytest.raises(ConfigError) as caught:
        topology.parse(text, "t")
    return str(caught.value)


@pytest.mark.parametrize(
    "url",
    [
        "redis://db",
        "redis://[::1]:7000/5/",
        "redis://me:se%2Fcret@db:1/2",
        "redis://db:1?password=secret&db=3",
        "rediss://:secret@db?ssl_ca_certs=/etc/ca.pem",
        "unix://:secret@/run/redis.sock?db=1",
        "memcached://db:11211/",
        "redis+sentinel://:secret@a,b:26380/main/1?wait_for_replicas=1",
        "rediss+sentinel://a/main?sentinel_username=me&sentinel_password=secret",
    ],
)
def test_a_usable_url_is_taken(url):
    assert topology.parse(with_stores(url)).servers[0].store == url


@pytest.mark.parametrize(
    ("url", "remedy"),
    [
        ("redis://:secret@db/db5", "database must be a number"),
        ("redis://:secret@db:70000", "from 1 to 65535"),
        ("redis://:12/secret@db", "/ as %2F"),
        ("redis://db?secret=1", "an option that redis:// does not take"),
        ("redis://db?decode_responses=true", "an option that redis:// does not take"),
        ("unix://redis.sock", "unix:///PATH"),
        ("redis+sentinel://:secret@a,b", "lacks the master's name"),
        ("sentinel://:secret@a/main", "redis+sentinel://"),
        ("memcached://db", "memcached://HOST:PORT"),
        ("memcached://me:secret@db:11211", "no user, password"),
        ("http://:secret@db", "write a URL such as"),
    ],
)
def test_a_url_that_a_shim_cannot_use_is_refused_and_not_quoted(url, remedy):
    message = refusal(with_stores(url))
    assert message.startswith("t:6: leaves[0].servers[0].store: ") and remedy in message
    assert "secret" not in message


def test_two_servers_cannot_share_a_store_but_may_share_a_redis():
    assert "t:7: leaves[0].servers[1].store: is already the store of leaf1-s1" in refusal(
        with_stores("redis://localhost", "redis://:secret@127.0.0.1:6379/0")
    )
    assert len(topology.parse(with_stores("redis://localhost", "redis://localhost/1")).servers) == 2


def test_two_servers_cannot_share_a_master_but_may_share_its_sentinels():
    first = "redis+sentinel://a,b/main"
    assert "is already the store of leaf1-s1" in refusal(
        with_stores(first, "redis+sentinel://c,b:26379/main/0")
    )
    assert topology.parse(with_stores(first, f"{first}/1", f"{first}2", "redis+sentinel://c/main"))


@pytest.mark.parametrize("url", ["redis+sentinel://a,b:1/m", "redis://:a,secret@db", "redis://db?db=1"])
def test_a_url_that_yaml_cuts_short_is_to_be_quoted(url):
    text = "version: 1\nspines: 1\nleaves: [{clients: 1, servers: [{store: %s, name: a}]}]\n"
    assert "in quotes" in (message := refusal(text % url)) and "secret" not in message
    assert topology.parse(text % json.dumps(url)).servers[0].store == url


def test_a_sentinels_master_that_waits_for_no_replica_gets_a_warning():
    layout = topology.parse(with_stores("redis+sentinel://a/m?wait_for_replicas=1", "redis+sentinel://a/n"))
    assert "a fail-over of the `store` of leaf1-s2 can lose" in warnings(layout)[-1]


@pytest.mark.parametrize(
    ("written", "size"),
    [("0", 0), ("2000000", 2_000_000), ("64mb", 64 << 20), ("64M", 64_000_000), ("4 GiB", 4 << 30)],
)
def test_maxmemory_has_the_units_of_redis(written, size):
    assert topology.parse(with_stores(None, more=f"maxmemory: {written}")).stores.maxmemory == size


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("maxmemory: 512", "'512' will not do: write a size from 1mb"),
        ("maxmemory: 1.500gb", "write a whole number and a unit"),
        ("maxmemory: 50%", "write a whole number and a unit"),
        ("durability: yes", "it should be 'always' or 'everysec'"),
        ("maxmemory-policy: allkeys-lru", "did you mean maxmemory_policy?"),
        ("maxmemory_policy: allkeys-lru", "has no effect without a limit"),
    ],
)
def test_a_wrong_setting_is_named(setting, message):
    found = refusal(with_stores(None, more=setting))
    assert found.startswith("t:7: ") and message in found


def test_a_setting_that_reaches_no_store_is_refused():
    assert "t:7: maxmemory: has no effect" in refusal(with_stores("redis://db", more="maxmemory: 1gb"))


def test_settings_are_written_only_where_they_differ_from_the_defaults():
    keys = {"durability", "maxmemory", "maxmemory_policy"}
    assert not keys & topology.parse(with_stores(None, more="durability: always")).document().keys()
    layout = topology.parse(with_stores(None, more="durability: everysec\nmaxmemory: 1gb"))
    assert keys & layout.document().keys() == {"durability", "maxmemory"}
    assert topology.parse(json.dumps(layout.document())) == layout


@pytest.mark.process
def test_check_says_what_may_be_lost_and_prints_no_password(tmp_path):
    settings = "durability: everysec\nmaxmemory: 1gb\nmaxmemory_policy: allkeys-lfu"
    (file := tmp_path / "t.yaml").write_text(with_stores("redis://:secret@db", None, more=settings))
    own, durability, eviction = labs.distcache("check", file).stderr.splitlines()
    assert "leaf1-s1" in own and "lose acknowledged writes" in durability and "evicts keys" in eviction
    printed = labs.distcache("check", file, "--json").stdout
    assert len(json.loads(printed)["warnings"]) == 3 and "secret" not in printed
    assert not labs.distcache("check", labs.DEFAULT).stderr
