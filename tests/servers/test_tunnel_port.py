"""A shim with --tunnel-key, whose cache node is played by the test."""

import urllib.request

import pytest

from distcache.core.protocol.identities import node_id
from distcache.core.runtime import tunnel_keys
from support import calls
from support.labs import eventually
from support.tunnels import HELLO, IS_HOST, PAYLOAD, SWITCH, FarEnd, signed

pytestmark = pytest.mark.process


def test_a_shim_takes_only_what_its_node_has_sealed_and_follows_its_key_file(tmp_path):
    (path := tmp_path / "tunnel.key").write_text(tunnel_keys.generate())
    metrics = calls.free_address()
    with FarEnd(None, SWITCH, tunnel_keys.load(path)) as node:
        flags = ["--data", "127.0.0.1:0", "--service", "%s:%d" % node.address, "--tunnel-key", str(path)]  # noqa: UP031
        arguments = [*calls.shim_arguments(), *flags, "--metrics", str(metrics)]
        with calls.Daemon(tmp_path, "servers", *arguments) as shim:

            def counts(**expected):
                return eventually(lambda: expected.items() <= (shim.call("counters") or {}).items())

            hello = node.take(HELLO, 120)
            assert (int.from_bytes(hello[4:10], "big"), hello[19] & IS_HOST) == (node_id("s1"), IS_HOST)
            node.answer()
            sealed = node.session.seal(b"no request", PAYLOAD)
            node.send(sealed, sealed, sealed[:-1] + bytes([sealed[-1] ^ 1]), b"in the clear", hello)
            node.send(*node.session.fragments(bytes(8000), PAYLOAD))
            counts(datagrams=2, dropped_replayed=1, dropped_unauthenticated=1, dropped_malformed=1)
            counts(dropped_unknown_peer=1)
            with urllib.request.urlopen(f"http://{metrics}/metrics") as page:
                assert 'distcache_shim_dropped_total{reason="replayed"} 1.0' in page.read().decode()

            path.write_text("damaged")
            counts(key_reload_failed=1)
            path.write_text(tunnel_keys.generate())
            counts(key_reload_failed=0, tunnel_up=0)
            node.waiting()
            hello = node.take(HELLO)
            assert hello == signed(hello[:-16], tunnel_keys.load(path))
