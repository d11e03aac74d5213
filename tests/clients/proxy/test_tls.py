"""The proxy speaks TLS to Redis's own clients."""

import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
import redis

from distcache.core.runtime import tls
from support import labs, proxies
from support.certificates import Authority, install


@pytest.fixture
def issued(tmp_path):
    return Authority(tmp_path / "authority").issue("proxy")


def flags(folder):
    return "--timeout", "30", "--tls-cert", folder / "tls.crt", "--tls-key", folder / "tls.key"


def test_many_clients_work_over_tls_and_a_plain_one_is_turned_away(lab, issued):
    def work(n):
        value = os.urandom(100_000 * n + 1)
        replies = cache.pipeline().set(f"tls:{n}", value).get(f"tls:{n}").execute()
        return replies == [True, value] and all(cache.get(f"tls:{n}") == value for _ in range(3))

    with proxies.proxy(lab.service, *flags(issued)) as address:
        with socket.create_connection(address, timeout=30) as plain:
            plain.sendall(b"*1\r\n$4\r\nPING\r\n")
            assert b"PONG" not in plain.makefile("rb").read()
        cache = redis.Redis(*address, ssl=True, ssl_ca_certs=str(issued / "ca.crt"), socket_timeout=60)
        with cache, ThreadPoolExecutor(8) as pool:
            assert all(pool.map(work, range(8)))
        labs.eventually(lambda: cache.info("distcache")["connections"] == 1)


@pytest.mark.requires("redis-cli")
def test_with_an_authority_only_its_clients_get_in(lab, issued, tmp_path):
    stranger = Authority(tmp_path / "other").issue("client")

    def ping(*certificate):
        command = ["redis-cli", "-p", str(address.port), "--tls", "--cacert", issued / "ca.crt", *certificate]
        return subprocess.run([*command, "ping"], capture_output=True, timeout=60).stdout

    with proxies.proxy(lab.service, *flags(issued), "--tls-ca", issued / "ca.crt") as address:
        assert b"PONG" not in ping() + ping("--cert", stranger / "tls.crt", "--key", stranger / "tls.key")
        assert ping("--cert", issued / "tls.crt", "--key", issued / "tls.key") == b"PONG\n"


@pytest.mark.process
def test_mistakes_in_the_files_are_named(issued):
    def error(*given):
        return labs.distcache("proxy", "--service", "127.0.0.1:1", *given, status=1).stderr

    assert "both --tls-cert and --tls-key" in error("--tls-cert", issued / "tls.crt")
    assert "missing.key" in error("--tls-cert", issued / "tls.crt", "--tls-key", issued / "missing.key")
    assert "holds no certificate" in error("--tls-cert", issued / "tls.key", "--tls-key", issued / "tls.key")


def test_new_files_are_used_and_only_the_clients_of_a_removed_authority_are_closed(lab, tmp_path):
    old, new = Authority(tmp_path / "old"), Authority(tmp_path / "new")
    served = old.issue("proxy", trusting=[new])
    leaving, staying = old.issue("leaving", trusting=[new]), new.issue("staying", trusting=[old])

    def connect(folder):
        plain = socket.create_connection(address, timeout=30)
        return stack.enter_context(tls.load(folder).client.wrap_socket(plain, server_hostname=address.host))

    def ping(connection):
        with suppress(OSError):
            connection.sendall(b"*1\r\n$4\r\nPING\r\n")
            return connection.recv(100) == b"+PONG\r\n"
        return False

    checking = (*flags(served), "--tls-ca", served / "ca.crt")
    with proxies.running(lab.service, *checking) as (address, _, log), ExitStack() as stack:
        closed, kept = connect(leaving), connect(staying)
        assert ping(closed) and ping(kept)
        install(successor := new.issue("successor"), served)
        assert closed.recv(100) == b"" and "no longer trusted" in log()
        assert ping(kept) and ping(connect(successor)) and not ping(connect(leaving))
