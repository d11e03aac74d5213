"""Our fixed tables against those of an installed SDE."""

import json
import os
from dataclasses import replace
from pathlib import Path

import pytest

from distcache.tofino.bfrt.schema import parse_schema
from distcache.tofino.soft.bfrt.fixed_schema import fixed_schema


@pytest.mark.parametrize("generation", [1, 2])
def test_every_table_and_field_is_the_sdes(generation):
    install = os.environ.get("SDE_INSTALL")
    files = list(Path(install).glob(f"share/bf_rt_shared/bf_rt_*_tf{generation}.json")) if install else []
    if not files:
        pytest.skip("there are no schemas in $SDE_INSTALL/share/bf_rt_shared")
    theirs = parse_schema(*(file.read_bytes() for file in files)).tables
    for table in parse_schema(json.dumps(fixed_schema(generation))).tables:
        twin = theirs.named(table.name)
        assert (table.id, table.type, table.size) == (twin.id, twin.type, twin.size)
        assert list(table.key) == list(twin.key)
        for field in table.data:
            real = twin.data.named(field.name)
            assert replace(field, choices=()) == replace(real, choices=())
            assert set(field.choices) <= set(real.choices)
