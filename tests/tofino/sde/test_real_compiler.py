"""The few checks that need an installed Tofino compiler."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from distcache import p4_16
from distcache.core.errors import SetupError
from distcache.tofino.sde.build import BuildError, build, try_out
from distcache.tofino.sde.compiler import find_compiler
from distcache.tofino.sde.layout import conf_file
from distcache.tofino.sde.sizes import Sizes
from distcache.tofino.sde.summary import read_record

pytestmark = pytest.mark.process


@pytest.fixture(scope="module")
def compiler():
    try:
        found = find_compiler()
    except SetupError as error:
        pytest.skip(str(error))
    if "tofino" not in subprocess.run([found, "--target-help"], capture_output=True, text=True).stdout:
        pytest.skip(f"{found} has no Tofino back end")
    return found


def test_the_smallest_program_builds_as_recorded(compiler, tmp_path):
    output = tmp_path / "a folder"
    built = build(compiler, "tofino", "client_leaf", Sizes(), output)
    assert built.schema == read_record("tofino", "client_leaf").schema
    (device,) = json.loads(conf_file(output, "tofino", "client_leaf").read_text())["p4_devices"]
    (program,) = device["p4_programs"]
    (pipeline,) = program["p4_pipelines"]
    for name in (program["bfrt-config"], pipeline["context"], pipeline["config"]):
        assert Path(name).stat().st_size > 0


def test_the_doctors_trial_builds_for_tofino_2(compiler):
    assert try_out(compiler, "tofino2")[0].isdigit()


def test_a_refusal_names_the_file_and_line(compiler, tmp_path, monkeypatch):
    monkeypatch.setattr(p4_16, "DIRECTORY", shutil.copytree(p4_16.DIRECTORY, tmp_path / "p4"))
    (tmp_path / "p4/features/drops.p4").write_text("\n\ncontrol Drops(;\n")
    with pytest.raises(BuildError, match=r"features/drops\.p4\(3\).*syntax error"):
        build(compiler, "tofino", "client_leaf", Sizes(), tmp_path)
