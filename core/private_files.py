"""Writes the files that hold a key or a password."""

from __future__ import annotations

from pathlib import Path

from distcache.core import files


def write_private(path: Path, data: bytes) -> None:
    """Atomically write a file that other users can never read. One with these contents is left untouched."""
    if not path.exists() or path.read_bytes() != data:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with files.replacing(path, private=True) as file:
            file.write(data)
