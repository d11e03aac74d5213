"""top, explain, drop and the metrics, on a lab of their own: its counters are these tests' alone."""

import json
import secrets
import subprocess
import threading
from contextlib import contextmanager, suppress

import pytest
import yaml

from distcache import DistCacheError
from distcache.core.protocol.keys import key_text
from support import labs, prometheus, proxies, stores
from support.labs import eventually, report

pytestmark = pytest.mark.lab

NASTY = b'\x1b[2J"[bold]\n\\\xff\xc2\x9b'
SHOWN = r'\x1b[2J"[bold]\n\\\xff\u{9b}'


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with labs.running(tmp_path_factory.mktemp("watched")) as running:
        yield running


@contextmanager
def traffic(lab):
    """Of four reads, three are of one key and one is of a key that is never asked for again."""
    stop, prefix = threading.Event(), secrets.token_hex(4)

    def read():
        with lab.client(timeout=1) as client:
            for n in range(0, 10**9, 10):
                with suppress(DistCacheError):
                    client.mget([NASTY] * 30 + [f"cold:{prefix}:{n + i}" for i in range(10)])
                if stop.wait(0.005):
                    return

    reader = threading.Thread(target=read)
    reader.start()
    try:
        yield
    finally:
        stop.set()
        reader.join()


def test_a_keys_text_is_harmless_and_its_own():
    assert key_text(NASTY) == SHOWN and key_text("é 猫".encode()) == "é 猫"
    keys = (b"\x9b", b"\xc2\x9b", b"\\x9b", b"\\u{9b}", b"\n", b"\\n")
    assert len(set(map(key_text, keys))) == len(keys)


def test_top_names_the_hot_key_and_knows_the_hit_ratio(lab):
    def settled():
        found = report(lab, "top")
        return found if found["hot_keys"] and abs((found["hit_ratio"] or 0) - 0.75) < 0.05 else None

    with traffic(lab):
        found = eventually(settled, 90)
        screen = lab.run("top").stdout
    assert found["hot_keys"][0]["key"] == SHOWN and SHOWN in screen and "\x1b" not in screen
    assert [len(found[kind]) for kind in ("switches", "servers")] == [4, 2]
    assert 1 <= found["imbalance"]["servers"] < 1.5


def test_explain_says_why(lab, client):
    def reasons(key):
        return {place["reason"] for place in report(lab, "explain", key)["places"]}

    client.set("wide", b"x" * 513, ex=1000)
    assert reasons("wide") == {"the value has 513 bytes, and switches serve at most 512"}
    assert "513 bytes that expires in" in lab.run("explain", "wide").stdout
    assert [reason[:13] for reason in reasons("unread")] == ["it is not hot"]
    lab.heat(client, "explained")
    found = report(lab, "explain", "explained")
    assert found["cached"] and [place["switch"] for place in found["places"]] == lab.holders(b"explained")
    assert found["server"].startswith(found["places"][1]["switch"]) and found["value_bytes"] is None


@pytest.mark.parametrize("what", ["dropped", "--all"])
def test_drop_takes_keys_out_of_the_switches_and_leaves_them_in_the_store(lab, client, what):
    key = what.strip("-")
    client.set(key, "kept")
    lab.heat(client, key)
    assert report(lab, "drop", what)["copies"] >= 2
    before = client.stats().server_reads
    assert client.get(key) == b"kept" and client.stats().server_reads == before + 1
    assert "--all" in lab.run("drop", status=1).stderr


def test_explain_and_drop_reach_the_keys_of_another_database(lab):
    with proxies.proxy(lab.service) as address, proxies.Raw(address) as ask:
        ask.pipeline([("SELECT", 3), ("SET", "elsewhere", "four")])
        proxies.heat(address, "elsewhere", database=3)
    found = report(lab, "explain", "elsewhere", "--database", "3")
    assert (found["key"], found["value_bytes"], found["cached"]) == ("elsewhere", 4, True)
    assert report(lab, "drop", "elsewhere")["copies"] == 0
    assert report(lab, "drop", "elsewhere", "--database", "3")["copies"] >= 1


def test_every_query_of_the_dashboard_and_the_alerts_finds_data(lab, tmp_path):
    panels = json.loads((prometheus.MONITORING / "dashboard.json").read_text())["panels"]
    queries = {p["title"]: p["targets"][0]["expr"].replace("$__rate_interval", "5s") for p in panels}
    targets = lab.folder / ".distcache/lab/prometheus-targets.json"
    with traffic(lab), prometheus.scraping(targets, tmp_path) as query:
        eventually(lambda: all(map(query, queries.values())), 90)
        eventually(
            lambda: [round(value, 1) for _, value in query(queries["Hit ratio"])] in ([0.7], [0.8]), 60
        )
        eventually(lambda: SHOWN in [labels["key"] for labels, _ in query(queries["Hottest cached keys"])])
        assert query(queries["Spines in service"]) == [({}, 2)]
        alerts = (prometheus.MONITORING / "alerts.yaml").read_text()
        for word in alerts.replace("(", " ").replace("[", " ").replace("{", " ").split():
            assert not word.startswith("distcache_") or query(word), word

        lab.kill("store-rack1-s1")
        try:
            eventually(lambda: query('ALERTS{alertname="DistCacheNotServing", node="rack1-s1"}'))
            status, text = prometheus.fetch(lab.node("shim-rack1-s1")["metrics"], "/health")
            assert status == 503 and "Redis is unavailable" in text
            assert any("rack1-s1" in concern for concern in report(lab, "top")["concerns"])
        finally:
            lab.up()


def test_the_proxy_has_metrics_too(lab):
    with stores.free_address() as watch, proxies.proxy(lab.service, "--metrics", str(watch)) as address:
        with proxies.Raw(address) as ask:
            ask("GET", "counted")
        eventually(lambda: stores.listens(watch))
        assert "\ndistcache_proxy_reads_total 1.0\n" in prometheus.fetch(watch, "/metrics")[1]
        assert prometheus.fetch(watch, "/health") == (200, "ok\n")
        assert prometheus.fetch(watch, "/")[0] == 404


@pytest.mark.requires("promtool")
@pytest.mark.parametrize("other_servers", ["b", "bcd"])
def test_each_alert_fires_on_its_fault_and_none_on_a_healthy_cluster(tmp_path, other_servers):
    def series(name, values, **labels):
        text = ",".join(f'{key}="{value}"' for key, value in {"node": "a", **labels}.items())
        return {"series": f"{name}{{{text}}}", "values": values}

    others = [series("distcache_shim_datagrams_total", "0+60x20", node=node) for node in other_servers]
    # The series, its values when all is well, and those under the fault.
    faults = {
        "DaemonDown": ("up", {"job": "distcache"}, "1x20", "0x20"),
        "NotServing": ("distcache_healthy", {}, "1x20", "0x20"),
        "NoLeader": ("distcache_controller_leader", {}, "1x20", "0x20"),
        "NotWhole": ("distcache_controller_concerns", {}, "0x20", "1x20"),
        "Shedding": ("distcache_shim_shed_total", {"reason": "requests"}, "5x40", "0+5x40"),
        "SlowCoherence": ("distcache_shim_resends_total", {}, "0+1x40", "0+500x40"),
        "Imbalance": ("distcache_shim_datagrams_total", {}, "0+60x40", "0+900000x40"),
        "ForbiddenPackets": ("distcache_agent_dropped_total", {"reason": "forbidden"}, "7x40", "0+1x40"),
    }
    alerts = prometheus.MONITORING / "alerts.yaml"
    rules = yaml.safe_load(alerts.read_text())["groups"][0]["rules"]
    assert [rule["alert"] for rule in rules] == [f"DistCache{name}" for name in faults]
    cases = [
        {
            "interval": "30s",
            "input_series": [
                *({**one, "values": "0+60x40"} for one in others),
                *(
                    series(name, bad if fault == broken else good, **labels)
                    for fault, (name, labels, good, bad) in faults.items()
                ),
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "13m",
                    "exp_samples": [{"labels": f'{{alertname="DistCache{broken}"}}', "value": 1}]
                    * bool(broken),
                }
            ],
        }
        for broken in ("", *faults)
    ]
    (file := tmp_path / "cases.yaml").write_text(
        yaml.safe_dump({"rule_files": [str(alerts)], "tests": cases})
    )
    for command in (("check", "rules", alerts), ("test", "rules", file)):
        done = subprocess.run(["promtool", *command], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
