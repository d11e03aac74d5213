from pathlib import Path

import pytest

from distcache.clients.workloads import loads_files
from distcache.clients.workloads.traces import Source
from distcache.core.errors import ConfigError

SHARED = Path(__file__).parents[4] / "shared/traces"
HEADER = "cluster,mean_key_bytes,mean_value_bytes,read_share,zipf_alpha\n"
TABLE = HEADER + "cluster1,10,900,0.5,0\ncluster12,40,100,0.93,1.25\n"


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "f").write_bytes(text.encode(encoding))
        return tmp_path / "f"

    return write


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "#é\nrecordcount=500\nreadproportion=0.8\nupdateproportion=0.2\nrequestdistribution=zipfian",
            "cp1252",
        ),
        (
            "! a\\\r\n recordcount : 5\\\r\n  00\r\n"
            "readproportion 80\r\nupdateproportion=20 \r\nrequestdistribution=Latest",
            "utf-16",
        ),
        (
            "recordcount=1\nrecordcount=500\nreadproportion=.75\nupdateproportion=0\n"
            "readmodifywriteproportion=.25\nrequestdistribution=zipfian\nthreadcount=4",
            "utf-8-sig",
        ),
    ],
)
def test_ycsb_files_are_read_as_java_reads_them(file, text, encoding):
    load = loads_files.ycsb(file(text, encoding))
    assert (load.keys, load.exponent, load.write_ratio, load.value_bytes) == (500, 0.99, 0.2, 64)


def test_ycsb_defaults_sizes_and_hotspots(file):
    load = loads_files.ycsb(file("fieldlength=12"), keys=7)
    assert (load.keys, load.exponent, load.write_ratio, load.value_bytes) == (7, 0, 0.05, 120)
    hotspot = "recordcount=10\nrequestdistribution=hotspot\n"
    assert list(loads_files.ycsb(file(hotspot)).shares(3)) == pytest.approx([0.4, 0.4, 0.025])
    inverted = loads_files.ycsb(file(hotspot + "hotspotopnfraction=0.04"))
    assert list(inverted.shares(10)) == pytest.approx([0.12] * 8 + [0.02] * 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no YCSB property"),
        (TABLE, "has no YCSB property"),
        ("readproportion=1", "has no recordcount"),
        ("recordcount=1.000", "f:1: recordcount is '1.000'; write a whole number"),
        ("recordcount=0", "write a whole number from 1"),
        ("recordcount=9\nreadproportion=0,5", "f:2: readproportion is '0,5'; write a number"),
        ("recordcount=9\nreadproportion=nan", "write a number"),
        ("recordcount=9\nreadproportion=0\nupdateproportion=0", "so is every other proportion"),
        ("recordcount=9\nreadproporton=1", "did you mean readproportion"),
        ("recordcount=9\nscanproportion=0.95", "DistCache has no scans"),
        ("recordcount=9\nrequestdistribution=exponential", "write uniform, zipfian, latest or hotspot"),
        ("recordcount=2\nrequestdistribution=hotspot", "some of the 2 keys hot"),
    ],
)
def test_a_bad_ycsb_file_is_explained(file, text, message):
    with pytest.raises(ConfigError, match=message):
        loads_files.ycsb(file(text))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE, "utf-16-le"),
        ("Größen\n" + TABLE, "cp1252"),
        (TABLE.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("Clusters, 2020\n\n" + TABLE.replace(",", ";").replace(".", ",") + ";;;;\n", "utf-8-sig"),
        (
            "Zipf Alpha, Read Share,cluster,note,mean_value_bytes,mean_key_bytes\n"
            '"1.25", 0.93,12,"a,b",100.0,40',
            "utf-8",
        ),
    ],
)
def test_a_twitter_row_gives_skew_sizes_and_writes(file, text, encoding):
    load = loads_files.twitter(file(text, encoding), 12)
    assert (load.exponent, load.key_bytes, load.value_bytes, load.write_ratio) == (1.25, 40, 100, 0.07)
    assert load.notes == ()


def test_values_that_no_switch_holds_are_cut_with_a_note(file):
    load = loads_files.twitter(file(TABLE), 1)
    assert (load.key_bytes, load.value_bytes) == (16, 128) and "have 900 bytes" in load.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no header"),
        (TABLE, "has no cluster3 among its 2 rows"),
        (HEADER.replace(",read_share", ""), "f:1: needs one column read_share, and has 0"),
        (HEADER + "cluster3,44,304,0.5,", "f:2: zipf_alpha is empty"),
        (HEADER + "cluster3,44,304,95,1", "read_share is '95'; write a number from 0 to 1"),
        (HEADER + 'cluster3,44,"2,439",1,1', "mean_value_bytes is '2,439'"),
        (HEADER + "cluster3,44,2.439,1,1", "mean_value_bytes is '2.439'; its point may mark thousands"),
        (HEADER + "cluster3,1.004,9,1,1", "mean_key_bytes is '1.004'; its point may mark thousands"),
        (HEADER + "cluster3,44,1,304,0.5,1", "more cells than the header"),
        (HEADER + "cluster3,44,9,1,1\ncluster3,44,9,1,2", "f:3: cluster3 comes twice"),
    ],
)
def test_a_bad_twitter_table_is_explained(file, text, message):
    with pytest.raises(ConfigError, match=message):
        loads_files.twitter(file(text), 3)


def test_a_trace_gives_an_experiment_its_mean_sizes_and_writes(file):
    source = Source(
        file("key,op,size,key_size\n" + "a,get,90,30\nb,get,0,30\na,set,110,30\nc,get,100,30\n" * 5)
    )
    load = loads_files.trace(source)
    assert (load.keys, load.key_bytes, load.value_bytes, load.write_ratio) == (3, 30, 100, 0.25)
    start = loads_files.trace(source, most=2)
    assert (start.keys, start.trace.complete, load.trace.complete) == (2, False, True)


@pytest.mark.skipif(not SHARED.exists(), reason="needs ../shared/traces")
def test_the_public_workloads():
    web = loads_files.trace(Source(SHARED / "web07.trace.xz"))
    assert (web.keys, web.shares(100).sum()) == (20_484, pytest.approx(0.303, abs=0.001))
    assert [loads_files.ycsb(SHARED / f"ycsb-workload{name}").write_ratio for name in "abc"] == [0.5, 0.05, 0]
    assert loads_files.twitter(SHARED / "twitter-clusters.csv", 52).exponent == 1.2117
