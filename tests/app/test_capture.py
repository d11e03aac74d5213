"""`distcache capture`, on a lab. tshark reads each capture with our dissector."""

import json
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from support import labs
from support.packets_tshark import dissect, tshark


@contextmanager
def capturing(lab, *arguments):
    command = [*labs.COMMAND, "capture", *map(str, arguments)]
    with subprocess.Popen(command, cwd=lab.folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stderr.readline().startswith(b"Capturing at port")
            yield process
        finally:
            process.kill()


def test_a_hosts_link_is_captured_to_stdout_until_the_count(lab, client, tmp_path):
    with capturing(lab, "edge-c1", "--count", 2) as process:
        client.set("captured", "value")
        (tmp_path / "host.pcap").write_bytes(process.stdout.read())
        assert (process.wait(), process.stderr.read()) == (0, b"Captured 2 frames, and dropped 0.\n")
    request, _ = dissect(tmp_path / "host.pcap")
    assert request["info"].startswith("SET") and '"captured"' in request["info"]
    times = tshark(tmp_path / "host.pcap", "-T", "fields", "-e", "frame.time_epoch").split()
    assert float(times[0]) == pytest.approx(time.time(), abs=600)


def test_a_link_in_memory_is_captured_both_ways_until_ctrl_c(lab, client, tmp_path):
    file = tmp_path / "link.pcap"
    with capturing(lab, "spine1", "edge", "--write", file, "--json") as process:
        client.mget([f"captured:{number}" for number in range(100)])
        process.send_signal(signal.SIGINT)
        result = json.loads(process.stdout.read())
        assert process.wait() == 0
    frames = dissect(file)
    assert (result["switch"], result["peer"], result["frames"]) == ("spine1", "edge", len(frames))
    assert {"GET", "REPLY"} <= {frame["info"].split()[0] for frame in frames}
    assert [frame for frame in frames if "malformed" in frame or "unknown" in frame] == []
    assert file.stat().st_mode & 0o077 == 0


def test_a_reader_that_stalls_costs_frames_which_are_counted_and_no_request(lab, client, tmp_path):
    with capturing(lab, "edge", "edge-c1") as process:
        # It has taken at most one buffer of 8 MiB when the pipe blocks it, and the switch holds one more.
        for _ in range(20):
            client.set("captured:long", bytes(1 << 20))
        process.send_signal(signal.SIGTERM)
        (tmp_path / "long.pcap").write_bytes(process.stdout.read())
        kept, dropped = (
            int(w.replace(",", "")) for w in process.stderr.read().decode().rstrip(".\n").split()[1::4]
        )
    assert dropped > 0 and kept + dropped >= 20 * 2 * 137
    assert len(tshark(tmp_path / "long.pcap", "-T", "fields", "-e", "frame.len").split()) == kept


def test_a_port_by_number_is_captured_for_some_seconds(lab, tmp_path):
    arguments = ("rack1", "68", "--seconds", "0.05", "-w", tmp_path / "idle.pcap", "--json")
    result = json.loads(lab.run("capture", *arguments).stdout)
    assert (result["port"], result["peer"], result["frames"]) == ("68", None, 0)
    assert tshark(tmp_path / "idle.pcap") == ""


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["edge", "999"], "no dev_port 999"),
        (["edge-c1", "--seconds", "nan"], "--seconds is nan"),
        (["edge-c1", "--json", "-w", "-"], "--json needs stdout"),
    ],
)
def test_mistakes_are_named_and_leave_the_file_alone(lab, tmp_path, arguments, error):
    file = tmp_path / "kept.pcap"
    file.write_text("kept")
    assert error in lab.run("capture", "-w", file, *arguments, status=1).stderr
    assert file.read_text() == "kept"
