"""Who may leave loopback. No test here listens or calls beyond it."""

import argparse
import subprocess
import sys

import pytest

from distcache.core.errors import ConfigError
from distcache.core.runtime import flags
from support import calls
from support.calls import Daemon
from support.certificates import Authority
from support.labs import eventually

pytestmark = [pytest.mark.store, pytest.mark.process]

ELSEWHERE = "192.0.2.1:7000"


def network(*words):
    parser = argparse.ArgumentParser()
    flags.add_network(parser)
    return flags.network(parser.parse_args(list(map(str, words))))[0]


@pytest.mark.parametrize("address", ["127.0.0.1:7000", "127.8.8.8:7000", "localhost:7000"])
def test_plaintext_is_confined_to_loopback(address):
    assert network("--listen", address).loopback_only


@pytest.mark.parametrize("address", [ELSEWHERE, "0.0.0.0:7000", "0:7000", "localhost.invalid:7000"])
@pytest.mark.parametrize("setting", [None, "", "allow_plaintext: false"])
def test_other_addresses_are_refused(tmp_path, address, setting):
    more = [] if setting is None else ["--topology", calls.topology(tmp_path, extra=setting)]
    with pytest.raises(ConfigError, match=r"listen on loopback, use --tls, or .*`allow_plaintext: true`"):
        network("--listen", address, *more)


def test_tls_or_the_topology_lifts_the_limit(tmp_path):
    allowing = calls.topology(tmp_path, extra="allow_plaintext: true")
    plain = network("--listen", ELSEWHERE, "--topology", allowing)
    assert not plain.loopback_only and not plain.credentials
    secure = network("--listen", ELSEWHERE, "--topology", allowing, "--tls", Authority(tmp_path).issue("a"))
    assert not secure.loopback_only and secure.credentials


@pytest.mark.parametrize("module", ["agents", "servers", "control"])
def test_each_daemon_ends_with_one_line_on_a_bad_tls_folder(tmp_path, module):
    arguments = {
        "agents": ["--state", "state.json", "--switch", calls.free_address()],
        "servers": calls.shim_arguments(),
        "control": [calls.topology(tmp_path), "--state", "state.json"],
    }
    with Daemon(tmp_path, module, *arguments[module], "--tls", "nowhere") as daemon:
        assert daemon.refusal().startswith("error: nowhere/ca.crt: cannot be read")


# Not loopback by our rule, yet the kernel keeps it on this host, should the rule ever fail.
def unconfined():
    return f"0.0.0.0:{calls.free_address().port}"


def test_a_controller_does_not_start_on_plaintext_beyond_loopback(tmp_path):
    address = unconfined()
    with Daemon(tmp_path, "control", calls.topology(tmp_path, shim=address), "--state", "s") as daemon:
        assert f"s1 at {address} is not on loopback; use --tls" in daemon.refusal()
    given = calls.topology(tmp_path), "--state", "s", "--etcd"
    with Daemon(tmp_path, "control", *given, f"http://{address}") as daemon:
        assert f"etcd at http://{address} is not on loopback; write https://" in daemon.refusal()
    with Daemon(tmp_path, "control", *given, f"https://{calls.free_address()}") as daemon:
        assert "needs certificates; add --tls" in daemon.refusal()


def test_a_controller_keeps_no_password_of_a_store(tmp_path):
    with calls.empty_shim(tmp_path) as shim:
        file = calls.topology(tmp_path, shim=shim.address)
        file.write_text(
            file.read_text().replace("name: s1,", "name: s1, store: 'redis://:hunter2@localhost:1',")
        )
        with Daemon(tmp_path, "control", file, "--state", "s") as daemon:
            daemon.says("in charge")
            assert "s1" in daemon.call("state") and "hunter2" not in (tmp_path / "s").read_text()


def test_a_reload_cannot_take_a_controller_beyond_loopback(tmp_path):
    with (
        calls.empty_shim(tmp_path) as shim,
        Daemon(tmp_path, "control", calls.topology(tmp_path, shim=shim.address), "--state", "s") as daemon,
    ):
        daemon.says("in charge")
        calls.topology(tmp_path, shim=unconfined(), extra="allow_plaintext: true")
        eventually(lambda: any("is not on loopback" in line for line in daemon.call("status").concerns))


@pytest.mark.parametrize(
    ("module", "library"),
    [("agents", "pydantic"), ("servers", "pydantic"), ("servers", "redis"), ("control", "aiohttp")],
)
def test_daemons_start_lean(module, library):
    code = f"import sys, distcache.{module}.__main__; print({library!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
