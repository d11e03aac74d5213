"""Takes the real driver's arguments and leaves files of its form, so that the tests around it need no SDE.

$STAND_IN picks a way to fail.
"""

import argparse
import json
import os
import signal
import sys
from pathlib import Path

parser = argparse.ArgumentParser()
for option in ("--target", "--arch", "--bf-rt-schema", "-o"):
    parser.add_argument(option, required=True)
parser.add_argument("-g", action="store_true", required=True)
parser.add_argument("-D", action="append", default=[])
parser.add_argument("source", type=Path)
args = parser.parse_args()
fault = os.environ.get("STAND_IN")

assert args.source.is_file()
assert all(len(argument.split()) == 1 for argument in sys.argv[1:]), "the real driver splits at spaces"
if fault == "refuse":
    print(
        "warning: an unused table\n" * 30 + "error: no room for table keys\n1 error, 30 warnings generated."
    )
    sys.exit(2)
if fault == "die":
    os.kill(os.getpid(), signal.SIGKILL)


def stage(number, tables):
    return {
        "stage_number": number,
        "logical_tables": {"ids": [{}] * tables},
        "xbar_bytes": {"bytes": [{}] * 2 * tables},
        "hash_bits": {"bits": [{}] * 10 * tables},
        "rams": {"srams": [{}] * 3 * tables},
        "tcams": {"tcams": []},
        "map_rams": {"maprams": []},
        "meter_alus": {"meters": [{}] * tables},
        "action_bus_bytes": {"bytes": [{}] * 4 * tables},
    }


files = {
    "bfrt.json": {"tables": [], "learn_filters": []},
    "manifest.json": {"compiler_version": "0.1"},
    "pipe/context.json": {"arch": args.arch, "defines": args.D},
    f"pipe/{args.target}.bin": {},
    "pipe/logs/resources.json": {
        "resources": {"mau": {"mau_stages": [stage(0, 2), stage(4, 1), stage(5, 0)]}}
    },
}
if fault == "skip_assembler":
    del files[f"pipe/{args.target}.bin"]
for name, content in files.items():
    path = Path(args.o, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))
