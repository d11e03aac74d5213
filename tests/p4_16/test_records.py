"""Check that the P4, the Tofino compiler's records of it and the software switch's schema agree."""

import pytest

from distcache import p4_16
from distcache.tofino.sde.layout import TARGETS
from distcache.tofino.sde.outline import outline
from distcache.tofino.sde.summary import read_record
from distcache.tofino.soft import compile_program

pytestmark = [
    pytest.mark.parametrize("target", TARGETS),
    pytest.mark.parametrize("program", p4_16.PROGRAMS),
    pytest.mark.switch,
]


def test_the_p4_is_what_the_compiler_accepted(target, program):
    assert read_record(target, program).is_current(), (
        f"the P4 has changed since the Tofino compiler saw it: "
        f"run `distcache p4 build {program} --target {target} --record`"
    )


def test_the_software_switch_has_the_compilers_schema(target, program):
    schema = compile_program(p4_16.source(program), chip=target).schema
    assert outline(schema) == read_record(target, program).schema
