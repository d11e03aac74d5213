"""The manifest of a backup, which lists its files with their checksums and has a checksum of its own."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError

from distcache.core import files
from distcache.core.errors import ConfigError

FILE = "manifest.json"
FORMAT = "distcache-backup"
FORMAT_VERSION = 1


class _Fields(BaseModel):
    """The names of a subclass's fields are keys of the manifest."""

    model_config = ConfigDict(frozen=True, strict=True)


class ListedFile(_Fields):
    """A file in the manifest's folder."""

    name: Annotated[str, Field(pattern=r"^\w[\w.-]*$")]
    size: NonNegativeInt
    sha256: str


class DataFile(ListedFile):
    """The records of the keys that one server had."""

    server: str
    keys: NonNegativeInt


class Manifest(_Fields):
    """What a backup consists of."""

    # The release of DistCache that made it.
    release: str
    # In ISO 8601. Every key was read between the two.
    began: str
    ended: str
    data: list[DataFile]
    controller_state: ListedFile | None
    warnings: list[str]

    @property
    def keys(self) -> int:
        return sum(file.keys for file in self.data)

    @property
    def files(self) -> list[ListedFile]:
        return [*self.data, *filter(None, [self.controller_state])]

    def encode(self) -> bytes:
        fields = {"format": FORMAT, "version": FORMAT_VERSION, **self.model_dump()}
        return json.dumps({**fields, "checksum": _checksum(fields)}, indent=2).encode() + b"\n"


def load(path: Path) -> Manifest:
    """Read a manifest, or raise a `ConfigError` that says what is wrong with it."""
    try:
        fields = json.loads(files.read_text(path))
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: is damaged or cut short: it is not JSON ({error})") from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ConfigError(f"{path}: is not the manifest of a DistCache backup")
    # A later version may compute its checksum in another way.
    if type(version := fields.get("version")) is int and version > FORMAT_VERSION:
        raise ConfigError(
            f"{path}: has format {version} and this release reads {FORMAT_VERSION}; upgrade DistCache"
        )
    if fields.pop("checksum", None) != _checksum(fields) or version != FORMAT_VERSION:
        raise ConfigError(f"{path}: is damaged or was edited: it does not match its own checksum")
    try:
        return Manifest.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise ConfigError(f"{path}: is damaged: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def _checksum(fields: dict[str, Any]) -> str:
    """Return a checksum of the fields that does not depend on their order, spacing or encoding."""
    return hashlib.sha256(json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
