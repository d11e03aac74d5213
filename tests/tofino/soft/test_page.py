import re
from pathlib import Path

import pytest

pytestmark = [pytest.mark.switch]

ROOT = Path(__file__).parents[3]


def test_the_example_in_the_manual_runs(compile_p4, monkeypatch):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/software-switch.md").read_text(), re.DOTALL)
    monkeypatch.chdir(ROOT)
    names = {}
    exec(example, names)
    assert names["program"].name == "spine"
