"""Looks into real stores with the script that a deployment runs on a server's machine."""

import socket
import subprocess
import sys

import pytest
import redis

from distcache.core.errors import UnavailableError
from distcache.core.protocol.wire import RESERVED_PREFIX
from distcache.deploy import arrangement
from distcache.deploy.inspection import Inspector
from support import stores
from support.programs import ROOT

pytestmark = [pytest.mark.store, pytest.mark.process]


class LocalShell:
    """Runs a machine's commands here."""

    def run(self, machine, command, given=b"", **_):
        command = [*command[:6], sys.executable]
        done = subprocess.run(command, input=given, capture_output=True, check=False)
        if done.returncode:
            raise UnavailableError(done.stderr.decode())
        return done.stdout.decode()


@pytest.fixture(scope="module")
def inspector():
    return Inspector(LocalShell(), arrangement.resolve(ROOT / "examples/fabric.yaml"))


@pytest.fixture
def sample(inspector):
    return lambda url: inspector.sample("192.0.2.11", url)


def test_a_redis_shows_its_users_keys_and_its_identity(sample):
    with stores.redis_server("--requirepass", "p@ss") as (address, _):
        url = f"redis://:p%40ss@{address}"
        with redis.Redis(*address, db=2, password="p@ss") as store:
            store.set(RESERVED_PREFIX + b"1:client:a", 1)
            assert not sample(f"{url}/2").has_keys
            store.set(b"\xff key", 1)
        found, other = sample(f"{url}/2?wait_for_replicas=1"), sample(url)
        assert (found.keys, found.is_replica, other.has_keys) == ([b"\xff key".hex()], False, False)
        assert found.identity == sample(f"{url}?db=2").identity != other.identity
        with pytest.raises(UnavailableError, match="problem: WRONGPASS"):
            sample(f"redis://:other@{address}")
    with pytest.raises(UnavailableError, match="problem: Connection refused"):
        sample(url)


def test_a_replica_says_that_it_is_one(sample):
    with (
        stores.redis_server() as (master, _),
        stores.redis_server("--replicaof", *map(str, master)) as (replica, _),
    ):
        assert sample(f"redis://{replica}").is_replica


def test_a_memcached_shows_whether_it_has_items(sample):
    with stores.memcached() as (address, _):
        assert not sample(f"memcached://{address}").has_keys
        with socket.create_connection(address) as connection:
            connection.sendall(b"set a 0 0 1\r\nb\r\n")
            assert connection.recv(100) == b"STORED\r\n"
        assert sample(f"memcached://{address}").has_keys


def test_an_address_is_found_listening_only_while_it_does(inspector):
    with stores.redis_server() as (address, _):
        assert inspector.is_listening("192.0.2.11", address)
    assert not inspector.is_listening("192.0.2.11", address)
