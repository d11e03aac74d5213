"""Check that the P4, the Tofino compiler's records of it and the software switch's schema agree."""

import pytest

from distcache import p4_16
from distcache.tofino.sde.outline import outline
from distcache.tofino.sde.summary import RECORDED, read_record, record_command
from distcache.tofino.soft import compile_program

BUILDS = {
    f"{folder}-{program}": (target, sizes, program)
    for (target, sizes), folder in RECORDED.items()
    for program in (*p4_16.PROGRAMS, p4_16.APPLIANCE)
    if sizes.layers == 2 or program == "client_leaf" or (program, target) == ("leaf", "tofino2")
}
pytestmark = [
    pytest.mark.parametrize(("target", "sizes", "program"), BUILDS.values(), ids=BUILDS),
    pytest.mark.switch,
]


def test_the_p4_is_what_the_compiler_accepted(target, sizes, program):
    record = read_record(target, program, sizes)
    assert record.sizes == sizes and record.is_current(), (
        f"the P4 has changed since the Tofino compiler saw it: run `{record_command(target, program, sizes)}`"
    )


def test_the_software_switch_has_the_compilers_schema(target, sizes, program):
    schema = compile_program(p4_16.source(program), sizes.defines(), target).schema
    assert outline(schema) == read_record(target, program, sizes).schema
