"""A whole cluster on mutual TLS, by the commands of the manual, with its addresses turned into ours."""

import json
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from support import calls, labs
from support.labs import eventually

pytestmark = pytest.mark.lab

DOCS = Path(__file__).parents[2] / "docs"


def example(page, after):
    text = (DOCS / page).read_text()
    return re.search(r"```\w+\n(.*?)```", text[text.index(after) :], re.DOTALL)[1]


def localized(text, **ports):
    text = re.sub(r"10\.0\.0\.\d+", "127.0.0.1", text)
    return re.sub(r":(\d{4})\b", lambda match: f":{ports[f'p{match[1]}']}", text)


@pytest.mark.requires("openssl", "etcd")
def test_a_key_is_cached_and_written_over_tls_with_a_replica_on_etcd(tmp_path):
    subprocess.run(
        ["sh", "-ec", localized(example("security.md", "## Certificates"))], cwd=tmp_path, check=True
    )
    assert not (tmp_path / "spine1/tls.key").stat().st_mode & 0o077

    with labs.running(tmp_path, labs.TINY) as lab, ExitStack() as stack:

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path))
            stack.callback(process.kill)

        clients, peers = calls.free_address(), calls.free_address()
        etcd = localized(example("security.md", "## etcd"), p2379=clients.port, p2380=peers.port)
        start("sh", "-ec", etcd.replace("/etc/distcache-tls", "store1").replace("\netcd ", "\nexec etcd "))

        (controller,) = lab.nodes("controller")
        daemons = [controller, *lab.nodes("agent"), *lab.nodes("shim")]
        commands = [psutil.Process(node["pid"]).cmdline() for node in daemons]
        commands[0] += ["--etcd", f"https://{clients}"]
        for node in daemons:
            lab.kill(node["name"])
        for command, host in zip(commands, ("store1", "spine1", "leaf1", "store1"), strict=True):
            start(*command, "--tls", host)

        status = [
            *labs.COMMAND,
            "switch",
            "status",
            "--controller",
            controller["address"],
            "--tls",
            "operator",
        ]
        eventually(lambda: subprocess.run(status, cwd=tmp_path).returncode == 0, 90)
        with lab.client(timeout=20) as client:
            client.set("greeting", "hello")
            lab.heat(client, "greeting")
            client.set("greeting", "again")
            assert set(client.mget(["greeting"] * 100)) == {b"again"}

        warm, explain = example("bring-up.md", "ask where it is").splitlines()
        subprocess.run(
            [sys.executable, *shlex.split(warm.replace("198.18.0.1:7890", lab.service))[1:]], check=True
        )
        explain = shlex.split(localized(explain, p9000=controller["address"].split(":")[1]))[1:]
        assert json.loads(labs.distcache(*explain, "--json", cwd=tmp_path).stdout)["cached"]
