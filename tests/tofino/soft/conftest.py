from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from distcache.tofino.soft import Fabric, Program, Switch, compile_program
from support import tunnels
from support.soft_p4 import Bench, write_program


@pytest.fixture
def compile_p4(
    tmp_path: Path, tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch
) -> Callable[..., Program]:
    """Compiles the template of `support.soft_p4` with these parts, leaving the user's cache alone."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    return lambda chip="tofino", **parts: compile_program(write_program(tmp_path, **parts), chip=chip)


@pytest.fixture
def bench(compile_p4: Callable[..., Program]) -> Iterator[Callable[..., Bench]]:
    with contextlib.ExitStack() as stack:

        def make(chip: str = "tofino", pipes: int = 4, seed: int = 0, **parts: str) -> Bench:
            fabric = stack.enter_context(Fabric(virtual_time=True, seed=seed))
            made = Bench(fabric, fabric.add_switch("s", compile_p4(chip, **parts), pipes))
            made.enable_ports()
            return made

        yield make


@pytest.fixture
def fabric() -> Iterator[Fabric]:
    with Fabric() as made:
        yield made


@pytest.fixture
def echo(fabric: Fabric, compile_p4: Callable[..., Program]) -> Switch:
    """A switch that returns what comes through its tunnels."""
    return tunnels.add_switch(fabric, compile_p4(**tunnels.ECHO))


@pytest.fixture
def far_end(echo: Switch) -> Iterator[Callable[..., tunnels.FarEnd]]:
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(tunnels.FarEnd(echo.tunnels.address, **options))
