"""The basic commands, run as a user would run them."""

import base64
import json
import os
from pathlib import Path

import pytest

from support.labs import DEFAULT, distcache

pytestmark = pytest.mark.process

WEB07 = Path(__file__).parents[3] / "shared/traces/web07.trace.xz"


def test_get_set_and_del_keep_bytes_as_they_are(lab):
    key, value = "[bold]cli\x1b[2J", os.fsdecode(b"[red]\xff $HOME :smile:")
    assert lab.run("set", key, value).stdout == "OK\n"
    assert lab.run("get", key).stdout == value + "\n"
    answer = json.loads(distcache("get", key, "--service", lab.service, "--json").stdout)
    assert base64.b64decode(answer["base64"]) == os.fsencode(value)
    assert [lab.run("del", key).stdout for _ in range(2)] == ["1\n", "0\n"]
    assert lab.run("get", key, status=1).stderr == "[bold]cli\\x1b[2J has no value\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["get", "k" * 1025], "the key has 1025 bytes and the limit is 1024"),
        (["get", "k", "--service", "7890"], "write HOST:PORT"),
        (["get", "k", "--dir", "elsewhere"], "no lab is running in elsewhere"),
        (["lab", "status", "--dir", "elsewhere"], "no lab is running in elsewhere"),
        (["lab", "up", "nothing.yaml"], "nothing.yaml: cannot be read"),
        (["lab", "up", "--dir", "topology.yaml"], "cannot keep a lab in topology.yaml"),
        (["check", "."], "cannot be read"),
        (["demo", "--trace", "nothing"], "nothing: cannot be read"),
        (["demo", "--trace", "topology.yaml", "--trace-format", "monitor"], "has no keys, read as monitor"),
        (["demo", "--trace", "topology.yaml", "--trace-columns", "key=99"], "has no single column '99'"),
    ],
)
def test_bad_input_gets_one_line(lab, arguments, message):
    result = lab.run(*arguments, status=1)
    assert result.stdout == "" and len(result.stderr.splitlines()) == 1
    assert result.stderr.startswith("error: ") and message in result.stderr


def test_version_is_that_of_the_project():
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    name, number = distcache("--version").stdout.split()
    assert name == "distcache" and f'\nversion = "{number}"\n' in project


def test_check_counts_the_default_lab_and_lists_mistakes(tmp_path):
    assert distcache("check", DEFAULT).stdout.endswith("spines: 4, leaves: 5, servers: 16, clients: 1\n")
    (tmp_path / "t.yaml").write_text("version: 1\nspine: 2\n")
    assert (
        len(json.loads(distcache("check", tmp_path / "t.yaml", "--json", status=1).stdout)["mistakes"]) == 3
    )


def test_the_demo_shows_the_load_level_out(tmp_path):
    result = distcache("demo", cwd=tmp_path)
    assert "item:1 is in spine4 and rack2" in result.stderr
    assert "80,000 requests in each run, every value checked: 0 wrong, 0 failed." in result.stdout
    rows = [line.split() for line in result.stdout.splitlines() if line.startswith("rack")]
    counts = [[int(word.replace(",", "")) for word in row[1:] if word[0].isdigit()] for row in rows]
    without, cached = zip(*counts, strict=True)
    assert len(rows) == 16 and sum(without) >= 80_000 and 2 * max(cached) < max(without)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(not WEB07.exists(), reason="needs ../shared/traces")
def test_the_demo_replays_a_real_trace():
    result = json.loads(distcache("demo", "--trace", WEB07, "--json").stdout)
    assert (result["requests"], result["wrong"], result["failed"]) == (76_118, 0, 0)
    assert result["hit_ratio"] >= 0.25 and result["trace"]["format"] == "uint32"
    assert result["busiest_server"]["distcache"] < result["busiest_server"]["nocache"]
