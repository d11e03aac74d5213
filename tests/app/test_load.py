import json
import socket
import threading
from contextlib import contextmanager

import pytest

from distcache.core.protocol import wire
from distcache.core.protocol.wire import Op
from support.labs import distcache
from support.traces import FILES

pytestmark = pytest.mark.process

CLUSTERS = (
    "cluster,mean_key_bytes,mean_value_bytes,read_share,zipf_alpha\n1,44,90,0.2,0.3\n2,44,90,0.57,1.5\n"
)


def load(service, *arguments, status=0):
    return json.loads(distcache("load", "--service", service, "--json", *arguments, status=status).stdout)


@contextmanager
def relay(service, change):
    """Fixture between a client and the service, and let `change` replace the value of each SET."""
    host, port = service.rsplit(":", 1)
    front, back = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
    senders, done = {}, threading.Event()

    def forward(datagram, sender):
        packet = wire.decode(datagram)
        senders[packet.client] = sender
        if packet.op == Op.SET:
            start = wire.HEADER_BYTES
            datagram = datagram[:start] + change(packet) + datagram[start + len(packet.value) :]
        back.sendto(datagram, (host, int(port)))

    def answer(datagram, _):
        front.sendto(datagram, senders[wire.decode(datagram).client])

    def serve(side, handle):
        while not done.is_set():
            try:
                handle(*side.recvfrom(wire.MAX_DATAGRAM))
            except TimeoutError:
                continue

    threads = [threading.Thread(target=serve, args=pair) for pair in ((front, forward), (back, answer))]
    with front, back:
        for side, thread in zip((front, back), threads, strict=True):
            side.bind(("127.0.0.1", 0))
            side.settimeout(0.1)
            thread.start()
        try:
            yield f"127.0.0.1:{front.getsockname()[1]}"
        finally:
            done.set()
            for thread in threads:
                thread.join()


@pytest.mark.parametrize(("cluster", "writes"), [("1", 160), ("2", 86)])
def test_the_share_of_writes_is_the_files(lab, tmp_path, cluster, writes):
    (table := tmp_path / "clusters.csv").write_text(CLUSTERS)
    sent = set()

    def note(packet):
        sent.add((packet.client, packet.sequence, packet.key))
        return packet.value

    with relay(lab.service, note) as service:
        found = load(service, "--twitter", table, "--cluster", cluster, "--keys", "5", "--requests", "200")
    assert (found["requests"], found["writes"], found["wrong"], found["failed"]) == (200, writes, 0, 0)
    # Each key's first value, and the writes of the warm-up, which is half as long.
    assert len(sent) == len({key for *_, key in sent}) + 1.5 * writes


@pytest.mark.parametrize(("fault", "ratio"), [("stale", "0.3"), ("stale", "1"), ("garbled", "0")])
def test_a_stale_or_garbled_value_fails_the_run(lab, fault, ratio):
    first = {}
    change = {
        "stale": lambda packet: first.setdefault(packet.key, packet.value),
        "garbled": lambda packet: packet.value[:-1] + bytes([packet.value[-1] ^ 1]),
    }[fault]
    with relay(lab.service, change) as service:
        found = load(service, "--keys", "1", "--write-ratio", ratio, "--requests", "40", status=1)
    assert found["wrong"] == found["checked"] > 0 and found["failed"] == 0


def test_a_trace_is_replayed_with_its_writes_and_leaves_no_key(lab, tmp_path):
    (trace := tmp_path / "t").write_bytes(FILES["twitter"])
    found = load(lab.service, "--trace", trace, "--requests", "500")
    assert (found["writes"], found["wrong"], found["failed"]) == (50, 0, 0)
    assert (found["trace"]["format"], found["trace"]["columns"]["key"]["number"]) == ("twitter", 2)
    assert 100 < found["value_bytes"] == found["trace"]["mean_value_bytes"] < 150
    options = ("--requests", "100", "--write-ratio", "0.8", "--value-bytes", "9", "--seed", "3")
    shown = lab.run("load", "--trace", trace, "--trace-format", "twitter", *options)
    assert shown.stdout.startswith("t, 9-byte values, 80% writes:")
    assert "Trace: twitter, columns: key=2," in shown.stderr and "Requests: the first" in shown.stderr
    assert [store.keys("~*") for store in lab.stores()] == [[], []]


def test_values_that_cannot_be_stored_are_refused_at_once(lab, tmp_path):
    (file := tmp_path / "w").write_text("recordcount=5\nfieldlength=999999\n")
    assert "pass --value-bytes" in lab.run("load", "--ycsb", file, "--requests", "9", status=1).stderr
