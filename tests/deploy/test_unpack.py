"""The script that installs a machine's wheels."""

import subprocess
import venv
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.process

UNPACK = Path(__file__).parents[2] / "ansible/roles/software/files/unpack"
FILES = {
    "tool/__init__.py": "import native\nclass Tool:\n    def main(): print(native.WORD); return 3",
    "tool/binary": "#!/bin/sh\necho ran",
    "tool-1.data/platlib/native.py": "WORD = 'found'",
    "tool-1.dist-info/METADATA": "Name: tool\nVersion: 1\n",
    "tool-1.dist-info/entry_points.txt": "[console_scripts]\ntool = tool:Tool.main\n[more]\nother = tool",
}


def test_a_wheel_gets_its_modules_programs_and_commands(tmp_path):
    with zipfile.ZipFile(wheel := tmp_path / "tool-1-py3-none-any.whl", "w") as archive:
        for name, text in FILES.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = (0o100755 if name == "tool/binary" else 0o100644) << 16
            archive.writestr(member, text)
    venv.create(home := tmp_path / "home", symlinks=True)
    subprocess.run([home / "bin/python", "-I", UNPACK, wheel], check=True)

    done = subprocess.run([home / "bin/tool"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (3, "found\n")
    (packages,) = home.glob("lib/python*/site-packages")
    assert subprocess.check_output([packages / "tool/binary"]) == b"ran\n"
    assert not (home / "bin/other").exists() and not (packages / "tool-1.data").exists()
