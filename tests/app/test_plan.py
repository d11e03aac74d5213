import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from distcache.cli import app
from distcache.core.errors import ConfigError
from support.labs import DEFAULT

WITHOUT_EXTRA = """
import sys
sys.modules.update(numpy=None, scipy=None, matplotlib=None)
from distcache.cli import main
main()
"""


def plan(*arguments):
    result = CliRunner().invoke(app, ["plan", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_topology_and_a_trace(tmp_path):
    trace = tmp_path / "[bold]\x1b[2J.txt"
    trace.write_text("only\n")
    result = json.loads(plan(DEFAULT, "--trace", trace, "--json"))
    assert (result["measured"], result["servers"], result["cache_size"]) == (False, 16, 256)
    rates = {name: round(one["throughput"], 6) for name, one in result["mechanisms"].items()}
    assert rates == {
        "nocache": 1,
        "partition": 4,
        "replication": 16,
        "distcache": 8,
        "adaptive": 16,
        "one-hash": 8,
        "random": 8,
    }
    assert result["mechanisms"]["partition"]["bottleneck"].startswith("leaf rack")
    text = plan("--racks", 2, "--trace", trace, "--write-ratio", 0.5)
    assert text.startswith("A fluid model, not a measurement.")
    assert "Load: [bold]\\x1b[2J.txt, keys: 1, writes: 50%" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--zipf", "1", "--ycsb", "f"], "--zipf and --ycsb each choose the load"),
        (["--cluster", "4"], "go together"),
        (["--write-ratio", "nan"], "give a share from 0 to 1"),
        ([DEFAULT, "--racks", "4"], "has its own racks"),
    ],
)
def test_bad_options_are_explained(arguments, message):
    with pytest.raises(ConfigError, match=message):
        plan(*arguments)


@pytest.mark.parametrize("command", [["plan"], ["eval", "skew"]])
def test_without_the_extra_the_command_line_starts_and_says_how_to_install_it(command):
    result = subprocess.run([sys.executable, "-c", WITHOUT_EXTRA, *command], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("error: this command needs numpy, scipy") and "'.[eval]'" in result.stderr
