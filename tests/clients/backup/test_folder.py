"""The files of a backup: each kind of damage is refused, and nothing that is unfinished looks whole."""

import json
import re
import shutil
import stat
from pathlib import Path

import hiredis
import pytest

from distcache.clients.backup import manifest
from distcache.clients.backup.folder import Backup, NewBackup
from distcache.clients.backup.records import Header, Whole
from distcache.core.errors import ConfigError

STORED = Path(__file__).parents[2] / "compatibility/backup-1"
RECORD = Whole(Header(0, b"key", b"string", None), [b"value"]).pack()
DATA, STATE, MANIFEST = "keys-0002.resp", "controller-state.json", "manifest.json"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "backup")


def write(folder, data, keys=1):
    with NewBackup(folder) as new:
        new.append(data)
        new.keep("server", keys)
        new.finish("1.0", "then", "now", b"{}", [])


def flipped(data):
    return data[:-5] + bytes([data[-5] ^ 1]) + data[-4:]


def edited(change, signed=False):
    def edit(data):
        change(fields := json.loads(data))
        if signed:
            del fields["checksum"]
            fields["checksum"] = manifest._checksum(fields)
        return json.dumps(fields).encode()

    return edit


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        (DATA, flipped, "does not match its checksum"),
        (DATA, lambda data: data[:-1], "is cut short: it has"),
        (DATA, lambda data: b"", "is cut short: it has 0 bytes"),
        (DATA, lambda data: data + RECORD, "is damaged: it has"),
        (DATA, None, "is missing"),
        (STATE, flipped, "does not match its checksum"),
        (STATE, None, "is missing"),
        (MANIFEST, None, "is missing"),
        (MANIFEST, lambda data: data[:200], "is not JSON"),
        (MANIFEST, lambda data: b"", "is not JSON"),
        (MANIFEST, lambda data: b"[]", "is not the manifest of a DistCache backup"),
        (MANIFEST, edited(lambda fields: fields["data"].pop()), "does not match its own checksum"),
        (MANIFEST, edited(lambda fields: fields.pop("checksum")), "does not match its own checksum"),
        (MANIFEST, edited(lambda fields: fields.update(version="1")), "does not match its own checksum"),
        (MANIFEST, edited(lambda fields: fields.update(version=2)), "has format 2 .* upgrade DistCache"),
        (MANIFEST, edited(lambda fields: fields.pop("data"), signed=True), "data: Field required"),
        (MANIFEST, edited(lambda fields: fields["data"][0].update(name="../x"), signed=True), "data.0.name"),
    ],
)
def test_damage_is_refused_with_its_file_and_cause(folder, name, damage, cause):
    path = folder / name
    path.unlink() if damage is None else path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ConfigError, match=f"^{re.escape(str(path))}: .*{cause}"):
        Backup(folder).check()


def test_every_damaged_file_is_named(folder):
    for name in (DATA, STATE):
        (folder / name).unlink()
    with pytest.raises(ConfigError) as raised:
        Backup(folder).check()
    named = {line.partition(": ")[0] for line in str(raised.value).splitlines()}
    assert named == {str(folder / DATA), str(folder / STATE)}


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ([], "has 0 keys, and the manifest says 1"),
        (["key 16 name string  value"], "a database that does not exist"),
        (["key 0 name string soon value"], "text in place of a number"),
        (["key 0 __distcache__:x string  value"], "are reserved"),
        (["key 0 name hash  field"], "no known form"),
        (["begin 0 name list ", "piece RENAME other", "end 1"], "no known form"),
        (["begin 0 name list ", "piece RPUSH a"], "its last key has no end"),
        (["piece RPUSH a"], "out of place"),
    ],
)
def test_bad_records_are_refused_although_their_checksum_is_right(tmp_path, records, cause):
    write(tmp_path, b"".join(hiredis.pack_command(tuple(record.split(" "))) for record in records))
    with pytest.raises(ConfigError, match=f"keys-0001.resp: .*{cause}"):
        Backup(tmp_path).check()


def test_a_manifest_that_an_editor_has_saved_again_is_the_same(folder):
    text = json.dumps(json.loads((folder / MANIFEST).read_text()), sort_keys=True, indent="\t")
    (folder / MANIFEST).write_text(text, encoding="utf-16", newline="\r\n")
    assert Backup(folder).manifest == Backup(STORED).manifest


def test_only_its_owner_can_read_a_backup(tmp_path):
    write(folder := tmp_path / "new", RECORD)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())}
    assert modes == {"new": 0o700, MANIFEST: 0o600, STATE: 0o600, "keys-0001.resp": 0o600}


def test_nothing_that_exists_is_overwritten(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for place, cause in (
        (folder, "holds a backup"),
        (folder.parent, "not empty"),
        (folder / DATA, "not a folder"),
    ):
        with pytest.raises(ConfigError, match=cause):
            write(place, RECORD)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_unfinished_backup_is_neither_restored_nor_joined_and_is_deleted(tmp_path):
    with NewBackup(folder := tmp_path / "new") as new:
        new.append(RECORD)
        new.keep("server", 1)
        for attempt in (lambda: Backup(folder), lambda: write(folder, RECORD)):
            with pytest.raises(ConfigError, match="still running or was killed"):
                attempt()
    assert not folder.exists()
