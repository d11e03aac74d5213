"""Fuzz the compiler with mutated copies of our programs: each gives a CompileError, or C that compiles."""

import difflib
import re
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from distcache import p4_16
from distcache.core.native.build import HEADERS
from distcache.tofino.soft import build
from distcache.tofino.soft.chips import chip_named
from distcache.tofino.soft.compiler.pipeline import translate
from distcache.tofino.soft.compiler.preprocess import preprocess
from distcache.tofino.soft.errors import CompileError
from support.fuzzing import blaming, cases, mutate_text
from support.programs import require

pytestmark = [pytest.mark.switch, pytest.mark.slow]

PLAIN_WORDS = r"""
0 1 7 33 65 129 4096 0xFFFFFFFFFFFFFFFFF 99999999999 0x 0b2 8w256 0w0 999999999w1 4s1 ² é true _ default
bit bool int void error hdr meta packet apply exit return if else switch in out inout const isValid execute
Register Hash Counter main ( ) { } [ ] < > << >> ++ &&& .. |+| / % * - ~ ! ? : ; , . = == @ @name " /* \ # ##
(bit<0>) (bit<200>) (bool) [0:7] [999:0] () <<99999999999 /0 -1 {} .isValid() .apply()
"""
WORDS = [
    *PLAIN_WORDS.split(),
    *("\n#if ", "\n#endif\n", "\n#define hdr hdr hdr\n", "\n#include ", "\0", "9" * 5000, "(" * 2000),
]


def test_only_a_compile_error_comes_out(tmp_path):
    require("cc")
    seen = Counter()
    folder = shutil.copytree(p4_16.DIRECTORY, tmp_path / "p4", ignore=shutil.ignore_patterns("compiled"))
    for path in folder.rglob("*.p4"):
        path.write_text(re.sub(r"\s*//.*", "", path.read_text()))
    for rng in cases(60):
        program, chip = (
            folder / f"{rng.choice(p4_16.PROGRAMS)}.p4",
            chip_named(rng.choice(("tofino", "tofino2"))),
        )
        defines = {"__TARGET_TOFINO__": chip.generation}
        used = {Path(where.file) for where in preprocess(program, defines).origins}
        path = rng.choice([folder / "include/sizes.p4", *sorted(p for p in used if folder in p.parents)])
        original = path.read_text()
        path.write_text(changed := mutate_text(rng, original, WORDS))
        change = difflib.unified_diff(original.split("\n"), changed.split("\n"), program.name, path.name, n=0)
        with blaming([line[:200] for line in change]):
            try:
                c = translate(preprocess(program, defines), chip).c
            except CompileError as error:
                assert 1 <= error.line <= Path(error.file).read_text().count("\n") + 1
                seen["refused"] += 1
            else:
                command = [
                    "cc",
                    "-fsyntax-only",
                    "-std=gnu11",
                    f"-I{build.RUNTIME}",
                    f"-I{HEADERS}",
                    "-xc",
                    "-",
                ]
                result = subprocess.run(command, input=c, capture_output=True, text=True)
                assert result.returncode == 0, result.stderr
                seen["accepted"] += 1
        path.write_text(original)
    assert len(seen) == 2
