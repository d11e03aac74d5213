import pytest

from distcache.core import files
from distcache.core.errors import ConfigError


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
        files.decode_text(data, "f")


def test_a_file_is_read_only_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1 << 20)
    (tmp_path / "f").write_bytes(bytes(1 << 20))
    assert len(files.read_bytes(tmp_path / "f")) == 1 << 20
    (tmp_path / "f").write_bytes(bytes((1 << 20) + 1))
    with pytest.raises(ConfigError, match="f: has more than 1 MiB"):
        files.read_bytes(tmp_path / "f")
