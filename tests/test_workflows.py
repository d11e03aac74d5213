"""The GitHub workflows are valid, and run commands that exist."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import typer.main
import yaml

from distcache.cli import app
from support import programs

ROOT = Path(__file__).parent.parent
WORKFLOWS = sorted((ROOT / ".github/workflows").glob("*.yml"))


def actionlint(*paths):
    programs.require("actionlint")
    command = [programs.actionlint(), "-config-file", ROOT / ".github/actionlint.yaml", *paths]
    return subprocess.run(command, capture_output=True, text=True)


def steps(name):
    jobs = yaml.safe_load((ROOT / ".github/workflows" / name).read_text())["jobs"]
    return [step for job in jobs.values() for step in job["steps"]]


def commands(name):
    return [step["run"] for step in steps(name) if "run" in step]


@pytest.mark.process
@pytest.mark.parametrize("workflow", WORKFLOWS, ids=lambda path: path.name)
def test_actionlint_passes_the_workflow_and_would_find_an_error(workflow, tmp_path):
    done = actionlint(workflow)
    assert done.returncode == 0, done.stdout + done.stderr
    broken = tmp_path / workflow.name
    broken.write_text(workflow.read_text().replace("${{ matrix.", "${{ matrix.no_"))
    assert "is not defined" in actionlint(broken).stdout


def test_every_push_runs_the_ci_script():
    assert commands("test.yml")[-1].endswith(" .ci/run")
    assert shutil.which(ROOT / ".ci/run")


def test_the_checkout_fetches_the_history_that_has_the_first_release():
    (checkout,) = (step for step in steps("test.yml") if step.get("uses", "").startswith("actions/checkout"))
    assert checkout["with"]["fetch-depth"] == 0


def test_the_model_workflow_uses_commands_and_options_that_exist():
    calls = [match[1] for line in commands("model.yml") if (match := re.search("bin/distcache (.*)", line))]
    assert any(call.startswith("model test") for call in calls)
    for call in calls:
        group, name, *arguments = shlex.split(call)
        typer.main.get_command(app).commands[group].commands[name].make_context(name, arguments)
