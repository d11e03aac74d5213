import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from distcache.core import files
from distcache.core.decoding import decode_text
from distcache.core.errors import ConfigError, SetupError
from distcache.core.files import write_private


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_file_keeps_its_contents_until_the_replacement_is_complete(tmp_path):
    (path := tmp_path / "f").write_bytes(b"old")
    with files.replacing(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new" and list(tmp_path.iterdir()) == [path]


def test_a_failed_replacement_leaves_only_the_old_file(tmp_path):
    (path := tmp_path / "f").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), files.replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(SetupError, match="f/g: cannot be written"):
        files.write_atomically(path / "g", b"")


def test_concurrent_writers_do_not_mix_their_contents(tmp_path):
    both_open = threading.Barrier(2, timeout=30)

    def write(data):
        with files.replacing(tmp_path / "f") as file:
            both_open.wait()
            file.write(data)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, (b"a", b"bbb")))
    assert (tmp_path / "f").read_bytes() in (b"a", b"bbb")


def test_a_private_file_is_private_from_its_first_byte_even_after_a_crash(tmp_path):
    left_by_a_crash = tmp_path / f"f.{threading.get_native_id()}.new"
    left_by_a_crash.touch()
    left_by_a_crash.chmod(0o644)
    with files.replacing(tmp_path / "f", private=True):
        assert list(map(mode, tmp_path.iterdir())) == [0o600]
    assert mode(tmp_path / "f") == 0o600


def test_a_secret_gets_a_private_folder_and_is_rewritten_only_if_it_changes(tmp_path):
    write_private(path := tmp_path / "keys" / "f", b"one")
    assert (mode(path.parent), mode(path)) == (0o700, 0o600)
    inode = path.stat().st_ino
    write_private(path, b"one")
    assert path.stat().st_ino == inode
    write_private(path, b"two")
    assert (path.read_bytes(), mode(path)) == (b"two", 0o600)


def test_state_reads_back(tmp_path):
    assert files.load_state(tmp_path / "s", 1) is None
    files.save_state(tmp_path / "s", 1, {"a": [1]})
    assert files.load_state(tmp_path / "s", 1) == {"a": [1]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"version": 2}', "upgrade DistCache"),
        ('{"version"', "is damaged"),
        ("[]", "is damaged"),
        ("", "is damaged"),
    ],
)
def test_state_that_cannot_be_read_is_left_alone(tmp_path, content, message):
    (tmp_path / "s").write_text(content)
    with pytest.raises(ConfigError, match=message):
        files.load_state(tmp_path / "s", 1)
    assert (tmp_path / "s").read_text() == content


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a\ncaf\xe9", "f:2: this is not UTF-8"),
        (b"a\rb\r\n\xe9", "f:3: this is not UTF-8"),
        (b"\xef\xbb\xbfa\n\xe9", "f:2: this is not UTF-8"),
        ("\u0a0a\n".encode("utf-16") + b"a", "f:2: this is not UTF-16"),
        ("a".encode("utf-32-le"), "f:1: holds NUL bytes"),
        (b"a\nb\0", "f:2: holds NUL bytes"),
    ],
)
def test_other_encodings_are_named(data, message):
    with pytest.raises(ConfigError, match=message):
        decode_text(data, "f")


def test_a_file_is_read_only_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1 << 20)
    (tmp_path / "f").write_bytes(bytes(1 << 20))
    assert len(files.read_bytes(tmp_path / "f")) == 1 << 20
    (tmp_path / "f").write_bytes(bytes((1 << 20) + 1))
    with pytest.raises(ConfigError, match="f: has more than 1 MiB"):
        files.read_bytes(tmp_path / "f")
