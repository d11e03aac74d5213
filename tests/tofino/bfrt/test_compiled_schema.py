"""The drivers on a bfrt.json that the Tofino compiler wrote, which the software switch serves as its own."""

import json
import shutil

import pytest

from distcache.core.errors import SetupError
from distcache.tofino.driver import Digest, Entry, Op, Prefix, Range, Ternary, Update
from distcache.tofino.sde.compiler import find_compiler, run_compiler
from support.bfrt_bench import (
    FILTERS,
    FORWARD,
    IN,
    INDEX,
    KEY,
    MARK,
    PACKETS,
    PAIRS,
    PORT_METADATA,
    RATES,
    REPORT,
    ROUTES,
    SEEN,
    SOURCE,
    Bench,
    gather_digests,
    route,
)

pytestmark = [pytest.mark.switch]

FILTER_SPEC = {
    "$LPF_SPEC_TYPE": "RATE",
    "$LPF_SPEC_GAIN_TIME_CONSTANT_NS": 5e7,
    "$LPF_SPEC_DECAY_TIME_CONSTANT_NS": 5e7,
    "$LPF_SPEC_OUT_SCALE_DOWN_FACTOR": 0,
}


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    try:
        compiler = find_compiler()
    except SetupError as error:
        pytest.skip(str(error))
    folder = tmp_path_factory.mktemp("probe")
    shutil.copy(SOURCE, folder)
    arguments = ["--target", "tofino", "--arch", "tna", "-o", "out", "--bf-rt-schema", "out/bfrt.json"]
    assert run_compiler(compiler, [*arguments, SOURCE.name], folder, folder / "log") is None
    return json.loads((folder / "out/bfrt.json").read_bytes())


@pytest.fixture
def bench(schema):
    with Bench(schema=schema) as made:
        yield made


def test_every_kind_of_table_is_written_and_read(schema, driver):
    assert {table["name"] for table in schema["tables"]} <= driver.tables().keys()
    entries = {
        ROUTES: Entry({KEY: Prefix(0x0A000000, 8)}, {"tag": 1}, MARK),
        FILTERS: Entry(
            {KEY: Ternary(0x20, 0xF0), INDEX: Range(5, 9), "$MATCH_PRIORITY": 4}, {"tag": 2}, MARK
        ),
        PORT_METADATA: Entry({"ig_intr_md.ingress_port": IN}, {"zone": 3}),
        RATES: Entry({"$LPF_INDEX": 4}, FILTER_SPEC),
    }
    driver.write([Update(Op.UPSERT, table, entry) for table, entry in entries.items()])
    for table, entry in entries.items():
        assert driver.read(table, [entry.key]) == [entry]


def test_what_a_packet_does_comes_back(bench, driver):
    driver.write([route(5)])
    bench.send(5, index=2, report=1, wide=2**127)
    assert gather_digests(driver, 1) == [Digest(REPORT, {"key": 5, "wide": 2**127})]
    assert driver.read(FORWARD)[0].data[PACKETS] == driver.read(SEEN)[2].data[PACKETS] == 1
    assert driver.read(PAIRS)[2].data["Ingress.pairs.last"] == [5, 0, 0, 0]
