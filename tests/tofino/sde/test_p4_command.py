"""`distcache p4` around a stand-in compiler. test_real_compiler.py has the real one."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from distcache import cli, p4_16
from distcache.tofino.sde import summary
from distcache.tofino.sde.compiler import find_compiler
from distcache.tofino.sde.sizes import WIDE

pytestmark = [pytest.mark.switch, pytest.mark.process]


def install(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    command = shlex.join([sys.executable, str(Path(__file__).with_name("stand_in_compiler.py"))])
    path.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    path.chmod(0o755)
    return path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """A working folder with an awkward name, an SDE in it, and nothing on PATH."""
    folder = tmp_path / "it's [a] földer"
    install(folder / "sde/bin/bf-p4c")
    monkeypatch.chdir(folder)
    monkeypatch.setenv("SDE_INSTALL", "sde")
    monkeypatch.setenv("PATH", str(folder / "bin"))
    return folder


@pytest.fixture
def p4(monkeypatch, capsys):
    """Runs the command. Returns its stdout, or its stderr where it must fail."""

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["distcache", "p4", *arguments])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed
        return printed.err if status else printed.out

    return run


def test_build_makes_every_program(p4):
    programs = json.loads(p4("build", "--json"))["programs"]
    assert [(each["name"], each["stages"]) for each in programs] == [(name, 5) for name in p4_16.PROGRAMS]
    assert sorted(path.name for path in Path("build/p4/tofino").iterdir()) == sorted(p4_16.PROGRAMS)


def test_the_conf_file_names_the_files_where_they_end_up(p4, home):
    assert "out/tofino2/leaf/leaf.conf" in p4("build", "leaf", "--target", "tofino2", "--output", "out")
    folder = home / "out/tofino2/leaf"
    conf = json.loads((folder / "leaf.conf").read_bytes())
    assert [chip["chip_family"] for chip in conf["chip_list"]] == ["tofino2"]
    (device,) = conf["p4_devices"]
    pipeline = {
        "p4_pipeline_name": "pipe",
        "context": f"{folder}/pipe/context.json",
        "config": f"{folder}/pipe/tofino2.bin",
        "path": str(folder),
    }
    program = {"program-name": "leaf", "bfrt-config": f"{folder}/bfrt.json", "p4_pipelines": [pipeline]}
    assert device["p4_programs"] == [program]
    assert device["agent0"] == "lib/libpltfm_mgr.so"


def test_settings_reach_the_compiler_and_the_report(p4):
    p4("build", "spine")
    p4("build", "spine", "--cache-slots", "1000", "--value-bytes", "48")
    given = json.loads(Path("build/p4/tofino/spine/pipe/context.json").read_text())
    assert given == {"arch": "tna", "defines": ["CACHE_SLOTS=1000", "VALUE_BLOCKS=3"]}
    assert "--cache-slots 1000, --value-bytes 48" in p4("resources")


def test_three_layers_change_only_the_programs_with_clients(p4):
    p4("build", "spine", "client_leaf", "--layers", "3")
    contexts = (Path(f"build/p4/tofino/{name}/pipe/context.json") for name in ("spine", "client_leaf"))
    assert [json.loads(path.read_text())["defines"] for path in contexts] == [[], ["THIRD_LAYER=1"]]
    assert "layers" not in Path("build/p4/tofino/spine", summary.ORIGIN).read_text()
    assert "--layers 3" in p4("resources", "client_leaf")
    (two,) = json.loads(p4("resources", "client_leaf", "--layers", "2", "--json"))["programs"]
    assert (two["source"], two["settings"]) == ("record", {})
    assert "2 or 3 layers, not 4" in p4("build", "--layers", "4", status=1)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("refuse", "error: no room for table keys"),
        ("die", "signal 9"),
        ("skip_assembler", "no pipe/tofino.bin"),
    ],
)
def test_a_failed_build_gives_the_reason_and_spares_the_last_good_one(p4, monkeypatch, fault, reason):
    p4("build", "spine")
    before = contents(Path("build/p4/tofino/spine"))
    monkeypatch.setenv("STAND_IN", fault)
    for _ in range(2):
        message = p4("build", "spine", "--cache-slots", "5", status=1)
    assert reason in message
    assert "unused table" not in message
    assert f"need `--target tofino2 {WIDE.options()}`" in message
    assert Path(message.split("See ")[-1].strip()).is_file()
    assert contents(Path("build/p4/tofino/spine")) == before

    monkeypatch.delenv("STAND_IN")
    p4("build", "spine")
    assert [path.name for path in Path("build/p4/tofino").iterdir()] == ["spine"]


@pytest.mark.parametrize("name", ["spine", "spine.failed"])
def test_a_folder_of_the_users_is_not_replaced(p4, name):
    notes = Path("build/p4/tofino", name, "notes.txt")
    notes.parent.mkdir(parents=True)
    notes.write_text("mine")
    assert "was not made by" in p4("build", "spine", status=1)
    assert notes.read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("build spine ../spine", "unknown program '../spine'"),
        ("build --target tofino3", "use tofino or tofino2"),
        ("resources --target ..", "use tofino or tofino2"),
        ("build --cache-slots 0", "1 to 65536 slots"),
        ("build --cache-slots 65537", "1 to 65536 slots"),
        ("build --value-bytes 0", "multiple of 16"),
        ("build --value-bytes 100", "multiple of 16"),
        ("build --value-bytes 272", "from 16 to 256"),
        ("build --record --cache-slots 8", "default sizes"),
        ("build --record --target tofino2 --cache-slots 8 --value-bytes 256", "default sizes"),
        ("build --value-bytes 256", "Tofino 1 has too few stateful ALUs"),
        ("build --compiler sde", "sde is not an executable file"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(p4, arguments, message):
    assert message in p4(*arguments.split(), status=1)
    assert not Path("build").exists()


def test_where_the_compiler_is_looked_for(p4, home):
    order = [install(home / name) for name in ("sde/bin/bf-p4c", "sde/bin/p4c", "bin/bf-p4c", "bin/p4c")]
    assert find_compiler("p4c") == find_compiler("bin/p4c") == order[-1]
    for path in order:
        assert find_compiler() == path
        path.unlink()
    assert "looked for bf-p4c and p4c in sde/bin and on PATH" in p4("build", status=1)


def test_resources_come_from_a_build_or_else_from_the_record(p4):
    p4("build", "spine")
    spine, storage_leaf, _, leaf = json.loads(p4("resources", "--json"))["programs"]
    counted = {"source": "build", "match_entries": 6, "hash_bits": 30, "srams": 9, "action_slots": 12}
    assert counted.items() <= spine.items()
    assert storage_leaf["source"] == "record"
    assert storage_leaf["srams"] == summary.read_record("tofino", "storage_leaf").usage.srams
    assert leaf["paper"] is None
    text = p4("resources")
    assert "spine 5 6 (149) 30 (751) 9 (250) 12 (98)" in " ".join(text.split())
    assert "storage_leaf, client_leaf, leaf: no build in build/p4/tofino" in text


def test_a_damaged_log_is_named(p4):
    p4("build", "spine")
    Path("build/p4/tofino/spine/pipe/logs/resources.json").write_text("{}")
    assert "build/p4/tofino/spine: the compiler's output is damaged" in p4("resources", status=1)


def test_a_record_goes_stale_with_the_code_but_not_with_comments(p4, home, monkeypatch):
    monkeypatch.setattr(p4_16, "DIRECTORY", shutil.copytree(p4_16.DIRECTORY, home / "p4"))
    monkeypatch.setattr(summary, "RECORDS", home / "records")
    p4("build", "spine", "--record")
    assert str(home) not in (home / "records/tofino/spine.json").read_text()
    record = summary.read_record("tofino", "spine")

    drops = home / "p4/features/drops.p4"
    drops.write_text("// One.\n" + drops.read_text().replace("drop_ctl = 1", "drop_ctl /* Two. */\n=1"))
    assert record.is_current()
    drops.write_text(drops.read_text().replace("\n=1", "\n=3"))
    assert not record.is_current()
    assert "The P4 has changed since" in p4("resources", "spine")


def test_the_wide_build_has_records_of_its_own(p4, home, monkeypatch):
    monkeypatch.setattr(summary, "RECORDS", home / "records")
    p4("build", "spine", "--target", "tofino2", "--record")
    default = contents(home / "records")
    p4(*summary.record_command("tofino2", "spine", WIDE).split()[2:])
    assert contents(home / "records/tofino2") == default
    wide = summary.read_record("tofino2", "spine", WIDE)
    assert wide.sizes == WIDE and wide.is_current()
    assert wide.p4_hash != summary.read_record("tofino2", "spine").p4_hash
