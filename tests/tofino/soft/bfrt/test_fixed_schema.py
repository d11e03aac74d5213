"""Our fixed tables and our drivers against the schemas of an installed SDE."""

import json
import os
from dataclasses import replace
from pathlib import Path

import pytest

from distcache.tofino.bfrt.schema import parse_schema
from distcache.tofino.driver import Entry, Op, Update
from distcache.tofino.soft.bfrt.device import Device
from distcache.tofino.soft.bfrt.fixed_schema import fixed_schema
from support.bfrt_bench import IN, Bench

pytestmark = [pytest.mark.switch]


def sde_schema(generation):
    """The SDE's fixed tables in one document, as bf_switchd serves them."""
    install = os.environ.get("SDE_INSTALL")
    files = list(Path(install).glob(f"share/bf_rt_shared/bf_rt_*_tf{generation}.json")) if install else []
    if not files:
        pytest.skip("there are no schemas in $SDE_INSTALL/share/bf_rt_shared")
    tables = [table for file in files for table in json.loads(file.read_bytes())["tables"]]
    return json.dumps({"tables": tables}).encode()


@pytest.mark.parametrize("generation", [1, 2])
def test_every_table_and_field_is_the_sdes(generation):
    theirs = parse_schema(sde_schema(generation)).tables
    for table in parse_schema(json.dumps(fixed_schema(generation))).tables:
        if table.name.startswith("soft."):
            assert table.id not in {other.id for other in theirs}
            continue
        twin = theirs.named(table.name)
        assert (table.id, table.type, table.size) == (twin.id, twin.type, twin.size)
        assert list(table.key) == list(twin.key)
        for field in table.data:
            real = twin.data.named(field.name)
            assert replace(field, choices=()) == replace(real, choices=())
            assert set(field.choices) <= set(real.choices)


@pytest.mark.parametrize("kind", ["grpc", "sde"])
@pytest.mark.parametrize(("chip", "generation"), [("tofino", 1), ("tofino2", 2)])
def test_the_drivers_work_from_the_sdes_schemas(chip, generation, kind):
    with Bench(chip) as bench:
        Device.of(bench.switch).fixed_json = sde_schema(generation)
        driver = bench.connect(kind)
        assert "$mirror.cfg" in driver.tables()
        data = {"$SPEED": "BF_SPEED_100G", "$FEC": "BF_FEC_TYP_REED_SOLOMON", "$PORT_ENABLE": True}
        driver.write([Update(Op.INSERT, "$PORT", Entry({"$DEV_PORT": IN}, data))])
        assert data.items() <= driver.read("$PORT")[0].data.items()
        assert "$DEV_PORT" in driver.read("$PORT_STR_INFO", [{"$PORT_NAME": "1/0"}])[0].data
        described = driver.read_default(f"tf{generation}.dev.device_configuration").data
        assert (described["num_pipes"], described["internal_port_list"]) == (4, [])
