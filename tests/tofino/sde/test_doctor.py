"""`distcache doctor`, on a stand-in SDE and a folder in place of /dev and /sys."""

import json
import platform
import shutil
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from distcache.cli import app
from distcache.core.errors import ConfigError
from distcache.tofino.sde import checks
from support import bfrt_stand_in

pytestmark = pytest.mark.process


class Machine:
    """A switch with a Tofino 2, whose SDE is in a usual place and whose kernel module is built."""

    def __init__(self, root, monkeypatch):
        self.root, self.sde = root, root / "opt/sde"
        monkeypatch.setenv("PATH", bfrt_stand_in.install(self.sde)["PATH"])
        for name in ("SDE", "SDE_INSTALL", "PYTHONPATH"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setattr(checks, "ROOT", root)
        self.write("sys/bus/pci/devices/0000:05:00.0/vendor", "0x1d1c\n")
        self.write("sys/bus/pci/devices/0000:05:00.0/device", "0x0110\n")
        self.write("opt/sde/install/share/VERSION", "9.13.4")
        self.write("opt/sde/install/lib/libpltfm_mgr.so")
        self.write("opt/sde/install/lib/modules/bf_kdrv.ko", f"\0vermagic={platform.release()} SMP\0")
        self.write("opt/sde/tools/insmod").chmod(0o755)

    def write(self, name, text=""):
        (path := self.root / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def problems(self):
        """Return what the preflight would say of it, which is quicker than all of the doctor."""
        return checks.problems(checks.of_a_switch(self.sde, "hardware", "tofino2"))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    return Machine(tmp_path, monkeypatch)


def doctor(*words):
    """Return the report, and all that is not ok in it, by subject."""
    result = CliRunner().invoke(app, ["doctor", *map(str, words), "--json"])
    report = json.loads(result.stdout)
    assert result.exit_code == (0 if report["passed"] else 1)
    wrong = (one for one in report["checks"] if one["status"] != "ok")
    return report, {one["subject"]: f"{one['status']}: {one['text']}; {one['remedy']}" for one in wrong}


def test_it_finds_the_chip_and_the_sde_and_only_warns_of_what_a_deployment_does(machine, monkeypatch):
    monkeypatch.setenv("STAND_IN", "no-pages")
    report, wrong = doctor()
    assert (report["passed"], report["backend"], report["targets"]) == (True, "hardware", ["tofino2"])
    assert wrong.keys() == {"kernel module", "huge pages"}
    assert f"sudo {machine.sde}/install/bin/bf_kdrv_mod_load" in wrong["kernel module"]
    assert not (machine.sde / "install/loaded").exists() and not (machine.sde / "tools/sysctl.set").exists()


def test_the_screen_has_what_a_bug_report_needs_and_nothing_private(machine, monkeypatch):
    monkeypatch.setenv("DISTCACHE_STORE", "redis://:s3cr3t@store")
    machine.write("dev/bf0")
    machine.write(".dockerenv")
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 0 and result.stdout.endswith("\nNo problems.\n")
    needed = (
        "9.13.4",
        "0.1, at",
        platform.release(),
        platform.python_version(),
        "grpcio 1.",
        "in a container",
    )
    assert [words for words in needed if words not in result.stdout] == []
    assert "s3cr3t" not in result.stdout


@pytest.mark.requires("root", "ip", "unshare")
def test_a_runner_is_checked_for_each_target(machine):
    shutil.rmtree(machine.root / "sys")
    report, wrong = doctor("--target", "tofino", "--target", "tofino2", "--sde", machine.sde)
    assert (report["backend"], wrong) == ("model", {})
    built = [one["text"].split()[-1] for one in report["checks"] if one["subject"] == "compiler"]
    assert built == ["tofino", "tofino2"]


def test_every_problem_of_a_runner_is_listed_with_its_remedy(machine, monkeypatch):
    monkeypatch.setenv("STAND_IN", "refuse")
    monkeypatch.setenv("PYTHONPATH", str(machine.write("old/ptf.py", "raise ImportError('too old')").parent))
    machine.write("dev/bf0")
    machine.write("opt/sde/tools/unshare", "#!/bin/sh\necho 'Operation not permitted' >&2; exit 1").chmod(
        0o755
    )
    machine.write("opt/sde/tools/sysctl", "#!/bin/sh\necho 128")
    (machine.sde / "install/bin/tofino-model").unlink()
    report, wrong = doctor("--backend", "model", "--sde-install", machine.sde / "install")
    expected = {
        "SDE": "install/bin/tofino-model; finish its installation",
        "compiler": "for tofino2 (error: no room for table keys); `distcache p4 build --target tofino2",
        "chip": "this machine has a Tofino",
        "huge pages": "problem: bf_switchd needs 196 huge pages and this machine has 128; run `sysctl -w",
        "namespaces": "(Operation not permitted); start a container with --privileged",
        "Python": "ptf does not load (ImportError: too old); unset PYTHONPATH",
    }
    assert not report["passed"] and wrong.keys() == expected.keys()
    assert {
        subject: wrong[subject] for subject, words in expected.items() if words not in wrong[subject]
    } == {}


def test_a_machine_with_nothing_is_told_so(machine):
    shutil.rmtree(machine.sde / "install")
    (machine.sde / "run_switchd.sh").unlink()
    _, wrong = doctor("--compiler", "no-such-p4c")
    assert "no SDE was named" in wrong["SDE"] and "no-such-p4c is no program" in wrong["compiler"]
    assert isinstance(CliRunner().invoke(app, ["doctor", "--target", "tofino3"]).exception, ConfigError)


@pytest.mark.parametrize(
    ("path", "content", "words"),
    [
        ("opt/sde/install/lib/libpltfm_mgr.so", None, "build it with the board's support package"),
        ("opt/sde/install/lib/modules/bf_kdrv.ko", None, "build the SDE's kernel modules"),
        ("opt/sde/install/lib/modules/bf_kdrv.ko", "vermagic=2.6.0 SMP\0", "is for the kernel 2.6.0"),
        ("opt/sde/install/bin/bf-p4c", None, "the SDE has no compiler"),
        ("opt/sde/install/share/bf_rt_shared/bf_rt_port_tf2.json", None, "with BF Runtime and for tofino2"),
        ("sys/bus/pci/devices/0000:05:00.0/vendor", "0x8086", "no Tofino on the PCI bus"),
        ("sys/bus/pci/devices/0000:05:00.0/device", "0x0010", "the chip is tofino, not tofino2"),
    ],
)
def test_the_one_thing_that_a_switch_lacks_is_named(machine, path, content, words):
    assert machine.problems() == []
    (machine.root / path).unlink() if content is None else machine.write(path, content)
    (problem,) = machine.problems()
    assert words in problem


@pytest.mark.requires("cc")
def test_a_library_is_looked_for_where_the_sdes_scripts_look(machine):
    source, library = (
        machine.write("main.c", "int main(void) { return 0; }"),
        machine.root / "deps/lib/libdep.so",
    )
    library.parent.mkdir(parents=True)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    linking = [f"-L{library.parent}", "-Wl,--no-as-needed", "-ldep"]
    subprocess.run(["cc", "-o", machine.sde / "install/bin/bf_switchd", source, *linking], check=True)
    (problem,) = machine.problems()
    assert "bf_switchd cannot load libdep.so" in problem
    machine.write("opt/sde/install/share/environment", "SDE_DEPENDENCIES=../../../deps\n")
    assert machine.problems() == []


@pytest.mark.requires("root", "unshare")
@pytest.mark.parametrize(("host", "status"), [("127.0.0.1", "ok"), ("0.0.0.0", "problem")])
def test_a_shell_that_is_open_to_the_network_is_a_problem(host, status):
    script = f"""
import pathlib, socket
from distcache.tofino.sde import doctor
pathlib.Path("/proc/self/comm").write_text("bf_switchd")
with socket.create_server(("{host}", {bfrt_stand_in.SHELL_PORT})):
    print(*doctor._shell())
"""
    command = [
        "unshare",
        "--net",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "-",
        sys.executable,
        "-c",
        script,
    ]
    assert subprocess.check_output(command, text=True).split()[1] == status
