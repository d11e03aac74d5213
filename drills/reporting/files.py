"""Saves a drill's report with its plot and its page, and loads a saved one."""

from __future__ import annotations

import itertools
import json
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

from pydantic import ConfigDict, TypeAdapter, ValidationError

from distcache.core.errors import ConfigError, SetupError
from distcache.core.files import read_text
from distcache.drills.report import FORMAT_VERSION, DrillReport
from distcache.drills.reporting import page, plot

# A file's name has at most 255 bytes, and a character up to four.
_MAX_NAME = 50


@dataclass(frozen=True)
class SavedFiles:
    """The files of one report. The fields' names are keys of `distcache drill --json`."""

    report: Path
    plot: Path
    page: Path

    def document(self) -> dict[str, str]:
        return {name: str(path) for name, path in vars(self).items()}


def prepare(folder: Path) -> None:
    """Make sure that reports can be saved in the folder, so that this fails before a drill, not after."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _unwritable(folder, error) from None


def save(report: DrillReport, folder: Path) -> SavedFiles:
    """Write the report, its plot and its page into the folder. No earlier report is overwritten."""
    name = re.sub(r"[^\w.]+", "-", report.drill).strip(".-")[:_MAX_NAME] or "drill"
    stem = f"{name}-{re.sub('[^0-9TZ]', '', report.started)}"
    try:
        path = _create(folder, stem)
        saved = SavedFiles(path, path.with_suffix(".svg"), path.with_suffix(".html"))
        saved.report.write_text(json.dumps(report.document(), indent=1) + "\n", encoding="utf-8")
        saved.plot.write_text(plot.draw(report), encoding="utf-8")
        saved.page.write_text(page.render(report), encoding="utf-8")
    except OSError as error:
        raise _unwritable(folder, error) from None
    return saved


def load(path: Path) -> DrillReport:
    """Read a report of this release or an earlier one, or the summary that `--json` has printed."""
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError):
        raise ConfigError(f"{path}: is not JSON; name the .json file that a drill has saved") from None
    if not (isinstance(document, dict) and {"version", "drill", "passed"} <= document.keys()):
        raise ConfigError(f"{path}: is not a drill's report; name the .json file that a drill has saved")
    if (version := document["version"]) != FORMAT_VERSION:
        raise ConfigError(
            f"{path}: has format {version!r} and this release reads {FORMAT_VERSION}; upgrade DistCache"
        )
    try:
        # pydantic takes settings for a list, but not for a plain dataclass.
        reports = TypeAdapter(list[DrillReport], config=ConfigDict(allow_inf_nan=False))
        return reports.validate_python([document])[0]
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"][1:]))
        raise ConfigError(f"{path}: is a damaged report: {where}: {first['msg'].lower()}") from None


def _create(folder: Path, stem: str) -> Path:
    """Create an empty JSON file under the first free name."""
    for number in itertools.count(1):
        path = folder / f"{stem}{f'-{number}' if number > 1 else ''}.json"
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            continue
        break
    return path


def _unwritable(folder: Path, error: OSError) -> SetupError:
    return SetupError(f"cannot keep reports in {folder}: {error.strerror}; choose another with --out")
