"""The GitHub workflows are valid. The model's steps run around stand-ins for Docker and the SDE."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from support import bfrt_stand_in, programs
from support.labs import COMMAND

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


# It runs the entry point in the volume's folder, with no variables but the image's and those that are passed.
DOCKER = """#!/bin/bash
echo "$*" >>"$RUNNER_TEMP/docker"
case $1 in
login) cat >"$RUNNER_TEMP/password";;
pull) [ "${!#}" != absent ];;
run)
  [[ $* == *" --privileged --user root "* ]] || exit 125
  while [ "$1" != -- ]; do
    case $1 in --env) passed+=("$2=${!2}");; --volume) volume=$2;; --entrypoint) entry=$2;; esac
    shift
  done
  mapfile -t own <"$RUNNER_TEMP/image"
  cd / && exec env -i "${own[@]}" "${passed[@]}" "${entry/#${volume#*:}/${volume%:*}}";;
esac
"""
# The model's namespace and record get a /run of their own, so that a developer's own model stays up.
OWN_RUN = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs /run && exec "$@"', "-"]


class Runner:
    """Runs the shell steps of model.yml, in a checkout that has only the script."""

    def __init__(self, folder):
        self.folder, self.workspace = folder, folder / "checkout"
        (self.workspace / ".ci").mkdir(parents=True)
        shutil.copy(ROOT / ".ci/model", self.workspace / ".ci")
        sde = bfrt_stand_in.install(folder / "sde")
        for name, text in (
            ("docker", DOCKER),
            ("distcache", f'#!/bin/sh\nexec {" ".join(map(str, COMMAND))} "$@"'),
        ):
            (folder / "sde/tools" / name).write_text(text)
            (folder / "sde/tools" / name).chmod(0o755)
        cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
        self.machine = {"PATH": sde["PATH"], "DISTCACHE": "distcache", "XDG_CACHE_HOME": cache}
        self.sde = sde["SDE"]
        self.set_image(SDE=self.sde)

    def set_image(self, **variables):
        (self.folder / "image").write_text(
            "".join(f"{k}={v}\n" for k, v in (self.machine | variables).items())
        )

    def run(self, context, event="push", wrapper=(), **variables):
        """Return the names of the jobs that ran, whether they passed, and what they printed."""
        context = {"matrix.target": "tofino", **context}

        def holds(condition):
            filled = re.sub(r"vars\.\w+", lambda name: repr(context.get(name[0], "")), condition)
            return eval(filled.replace("&&", "and").replace("||", "or"), {"always": lambda: True})

        def expanded(section):
            given = section.get("env", {}).items()
            return {name: context.get(value.strip("${} "), "") for name, value in given}

        own = {"GITHUB_WORKSPACE": self.workspace, "GITHUB_STEP_SUMMARY": self.folder / "summary"}
        own |= {"GITHUB_EVENT_NAME": event, "RUNNER_TEMP": self.folder, **self.machine, **variables}
        jobs = yaml.safe_load((ROOT / ".github/workflows/model.yml").read_text())["jobs"]
        jobs, passed, printed = {name: job for name, job in jobs.items() if holds(job["if"])}, True, ""
        for job in jobs.values():
            for step in (step for step in job["steps"] if "run" in step):
                if holds(condition := step.get("if", "True")) and (passed or condition == "always()"):
                    done = subprocess.run(
                        [*wrapper, "bash", "-e", "-c", step["run"]],
                        cwd=self.workspace,
                        env=own | expanded(job) | expanded(step),
                        capture_output=True,
                        text=True,
                    )
                    passed, printed = passed and done.returncode == 0, printed + done.stdout + done.stderr
        return list(jobs), passed, printed


@pytest.fixture
def runner(tmp_path):
    return Runner(tmp_path)


@pytest.mark.process
@pytest.mark.parametrize(("event", "level"), [("push", "warning"), ("workflow_dispatch", "error")])
def test_with_no_sde_the_model_workflow_says_that_it_tested_nothing(runner, event, level):
    jobs, passed, printed = runner.run({}, event)
    assert (jobs, passed) == (["no-sde"], event == "push")
    assert printed.startswith(f"::{level} title=No SDE::Nothing ran on tofino-model")
    assert "SDE_IMAGE" in (runner.folder / "summary").read_text()


@pytest.mark.switch
@pytest.mark.requires("root", "ip", "unshare")
def test_the_model_workflow_runs_the_suite_in_an_image(runner):
    # Such a PYTHONPATH is usual in an SDE's image.
    (runner.folder / "grpc.py").write_text("raise ImportError('too old')")
    runner.set_image(SDE=runner.sde, PYTHONPATH=runner.folder)
    context = {
        "vars.SDE_IMAGE": "sde:1",
        "inputs.programs": "client_leaf",
        "inputs.only": "ipv4.time_to_live",
    }
    jobs, passed, printed = runner.run(context, wrapper=OWN_RUN, STAND_IN="no-pages")
    assert (jobs, passed) == (["model"], True), printed
    assert (runner.folder / "sde/tools/sysctl.set").exists()
    assert "login" not in (runner.folder / "docker").read_text()
    results = runner.workspace / "build/model/tofino"
    assert "No problems." in (results / "doctor.txt").read_text()
    assert 'tests="1"' in (results / "client_leaf/junit.xml").read_text()


@pytest.mark.process
def test_on_a_runner_the_doctor_stops_the_model_workflow_and_its_findings_are_kept(runner):
    jobs, passed, _ = runner.run({"vars.SDE": runner.sde, "matrix.target": "tofino2"}, STAND_IN="no-pages")
    assert (jobs, passed) == (["model"], False) and not (runner.folder / "docker").exists()
    assert "needs 196 huge pages" in (runner.workspace / "build/model/tofino2/doctor.txt").read_text()
    assert not (runner.workspace / "build/p4").exists()


@pytest.mark.process
@pytest.mark.parametrize(
    ("context", "words"),
    [
        ({"vars.SDE_IMAGE": "absent"}, "SDE_IMAGE cannot be pulled"),
        ({"vars.SDE_IMAGE": "sde"}, "SDE is not set"),
        (
            {"vars.SDE_IMAGE": "sde", "vars.SDE": "/sde", "vars.SDE_PYTHON": "false"},
            "false is not Python 3.10",
        ),
    ],
)
def test_the_model_workflow_says_what_an_image_lacks(runner, context, words):
    runner.set_image(DISTCACHE="")
    _, passed, printed = runner.run(context, STAND_IN="no-pages")
    assert not passed and words in printed


@pytest.mark.process
@pytest.mark.parametrize(
    ("image", "registry"), [("registry.example:5000/sde:1", " registry.example:5000"), ("me/sde:9.13", "")]
)
def test_a_registrys_token_goes_to_that_registry_and_into_no_command(runner, image, registry):
    runner.set_image()
    context = {
        "vars.SDE_IMAGE": image,
        "vars.SDE_REGISTRY_USER": "me",
        "secrets.SDE_REGISTRY_TOKEN": "s3cr3t",
    }
    _, _, printed = runner.run(context, STAND_IN="no-pages")
    calls = (runner.folder / "docker").read_text()
    assert calls.startswith(f"login --username me --password-stdin --{registry}\n")
    assert (runner.folder / "password").read_text() == "s3cr3t\n" and "s3cr3t" not in calls + printed
