"""Writes the files of a backup, and checks and reads them. The manifest is the last to appear."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from distcache.clients.backup import manifest, records
from distcache.clients.backup.manifest import DataFile, ListedFile, Manifest
from distcache.clients.backup.records import Dump, End, Whole
from distcache.core import files
from distcache.core.errors import ConfigError, SetupError

STATE_FILE = "controller-state.json"
# It exists for as long as the backup is being made, and keeps a second one out of the folder.
_MARKER = "incomplete"
_CHUNK_BYTES = 256 << 10


class _NewFile:
    """A file that only its owner can read, and that did not exist."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._hash = hashlib.sha256()
        self._size = 0
        with _writing(path):
            self._file = open(path, "xb", opener=partial(os.open, mode=0o600))  # noqa: SIM115

    def write(self, data: bytes) -> None:
        with _writing(self.path):
            self._size += self._file.write(data)
        self._hash.update(data)

    def close(self) -> ListedFile:
        with _writing(self.path), self._file:
            self._file.flush()
            os.fsync(self._file.fileno())
        return ListedFile(name=self.path.name, size=self._size, sha256=self._hash.hexdigest())

    def delete(self) -> None:
        # On a full disk, closing fails as the last write did.
        with suppress(OSError):
            self._file.close()
        self.path.unlink(missing_ok=True)


class NewBackup:
    """A backup that is being written. Leaving its block without `finish` deletes what was written."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._made_folder = not folder.exists()
        self._data: list[DataFile] = []
        self._current: _NewFile | None = None
        # What leaving the block deletes. The marker comes first, and goes last.
        self._written: list[_NewFile] = []

    def __enter__(self) -> NewBackup:
        folder = self._folder
        if folder.exists() and not folder.is_dir():
            raise ConfigError(f"{folder}: is not a folder; name a new or empty one")
        if (folder / manifest.FILE).exists():
            raise ConfigError(f"{folder}: holds a backup, which is never overwritten; name a new folder")
        if (folder / _MARKER).exists():
            raise ConfigError(
                f"{folder}: holds a backup that is still running or was killed; "
                "delete it once it has ended, or name a new folder"
            )
        with _writing(folder):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if any(folder.iterdir()):
                raise ConfigError(f"{folder}: is not empty; name a new or empty folder")
        self._create(_MARKER).close()
        return self

    def __exit__(self, *_: object) -> None:
        for file in reversed(self._written):
            file.delete()
        if self._made_folder:
            with suppress(OSError):
                self._folder.rmdir()

    def append(self, data: bytes) -> None:
        self._data_file().write(data)

    def keep(self, server: str, keys: int) -> None:
        self._data.append(DataFile(**self._data_file().close().model_dump(), server=server, keys=keys))
        self._current = None

    def discard(self) -> None:
        if self._current is not None:
            self._written.pop().delete()
            self._current = None

    def finish(
        self, release: str, began: str, ended: str, state: bytes | None, warnings: list[str]
    ) -> Manifest:
        """Write the controller's state and the manifest, which makes the backup whole."""
        listed_state = None
        if state is not None:
            (file := self._create(STATE_FILE)).write(state)
            listed_state = file.close()
        made = Manifest(
            release=release,
            began=began,
            ended=ended,
            data=self._data,
            controller_state=listed_state,
            warnings=warnings,
        )
        files.write_atomically(self._folder / manifest.FILE, made.encode(), private=True)
        del self._written[1:]
        return made

    def _data_file(self) -> _NewFile:
        self._current = self._current or self._create(f"keys-{len(self._data) + 1:04}.resp")
        return self._current

    def _create(self, name: str) -> _NewFile:
        self._written.append(file := _NewFile(self._folder / name))
        return file


class Backup:
    """A backup that exists. Its manifest has been checked, and `check` does that for the other files."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise ConfigError(f"{folder}: is not a folder; name the one that `distcache backup` has made")
        if not (path := folder / manifest.FILE).exists():
            if (folder / _MARKER).exists():
                raise ConfigError(f"{path}: is missing, since the backup is still running or was killed")
            raise ConfigError(f"{path}: is missing, so this is no backup or an incomplete one")
        self.manifest = manifest.load(path)
        self._folder = folder

    def check(self, on_progress: Callable[[int], None] = lambda _: None) -> None:
        """Raise a `ConfigError` unless every file is as it was written. Report the keys checked so far."""
        # The checksums come first, so that damage is not reported as whatever it makes of a record.
        if damage := [problem for file in self.manifest.files if (problem := self._damage(file))]:
            raise ConfigError("\n".join(damage))
        checked = 0
        for data in self.manifest.data:
            on_progress(checked)
            path = self._folder / data.name
            try:
                keys = sum(isinstance(each, Whole | Dump | End) for each in records.unpack(self._read(data)))
            except records.MalformedRecordError as error:
                raise ConfigError(f"{path}: is damaged: {error}") from None
            if keys != data.keys:
                raise ConfigError(f"{path}: has {keys:,} keys, and the manifest says {data.keys:,}")
            checked += keys

    def chunks(self) -> Iterator[bytes]:
        """Yield the bytes of all data files, which together are one series of records."""
        for file in self.manifest.data:
            yield from self._read(file)

    def _damage(self, listed: ListedFile) -> str | None:
        try:
            for _ in self._read(listed):
                pass
        except ConfigError as error:
            return str(error)
        return None

    def _read(self, listed: ListedFile) -> Iterator[bytes]:
        path, checksum = self._folder / listed.name, hashlib.sha256()
        try:
            if (size := path.stat().st_size) != listed.size:
                how = "cut short" if size < listed.size else "damaged"
                raise ConfigError(f"{path}: is {how}: it has {size:,} bytes and should have {listed.size:,}")
            with path.open("rb") as file:
                while chunk := file.read(_CHUNK_BYTES):
                    checksum.update(chunk)
                    yield chunk
        except FileNotFoundError:
            raise ConfigError(f"{path}: is missing, so the backup is incomplete") from None
        except OSError as error:
            raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
        if checksum.hexdigest() != listed.sha256:
            raise ConfigError(f"{path}: is damaged: it does not match its checksum in the manifest")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SetupError(f"{path}: cannot be written: {error.strerror}") from None
