from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from distcache.tofino.soft import Fabric, Program, compile_program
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
