"""Packs the running DistCache into a wheel. It needs no checkout, and the same files give the same bytes."""

from __future__ import annotations

import base64
import functools
import hashlib
import io
import zipfile
from importlib import metadata
from pathlib import Path

from distcache.core.release import DISTRIBUTION

_PACKAGE = Path(__file__).parents[1]
_WHEEL = "Wheel-Version: 1.0\nGenerator: distcache\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


@functools.cache
def sources(under: str = "") -> dict[str, bytes]:
    """Return the package's files by their paths in the wheel. It follows the links of an editable install.

    They are read once, so that all machines of one deployment get the same.
    """
    found, folders = {}, [_PACKAGE / under]
    while folders:
        for path in folders.pop().iterdir():
            if path.is_file():
                found[path.relative_to(_PACKAGE.parent).as_posix()] = path.read_bytes()
            elif path.is_dir() and path.name not in ("__pycache__", "ansible"):
                folders.append(path)
    return dict(sorted(found.items()))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@functools.cache
def wheel() -> tuple[str, bytes]:
    """Return the wheel's file name and content."""
    installed = metadata.distribution(DISTRIBUTION)
    stem = f"{DISTRIBUTION.replace('-', '_')}-{installed.version}"
    about = {name: installed.read_text(name) or "" for name in ("METADATA", "entry_points.txt")}
    members = sources() | {f"{stem}.dist-info/{n}": t.encode() for n, t in {**about, "WHEEL": _WHEEL}.items()}
    listing = f"{stem}.dist-info/RECORD"
    lines = [f"{name},sha256={_hash(data)},{len(data)}\n" for name, data in members.items()]
    members[listing] = "".join([*lines, f"{listing},,\n"]).encode()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return f"{stem}-py3-none-any.whl", content.getvalue()


def _hash(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
