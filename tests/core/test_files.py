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
    ("data", "message"), [(b"a\ncaf\xe9", "f:2: this is not UTF-8"), ("a".encode("utf-16-le"), "NUL bytes")]
)
def test_other_encodings_are_named(data, message):
    with pytest.raises(ConfigError, match=message):
        files.decode_text(data, "f")
