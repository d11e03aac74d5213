import pytest

from distcache.core.errors import ConfigError
from distcache.core.runtime import tunnel_keys

ONE, OTHER = (f"distcache-tunnel-key:1:{digits * 32}" for digits in ("ab", "CD"))


def test_each_new_key_is_another_32_bytes(tmp_path):
    (path := tmp_path / "key").write_text(tunnel_keys.generate() + tunnel_keys.generate())
    keys = tunnel_keys.load(path)
    assert len(keys) == 64 and keys[:32] != keys[32:]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_comments_blanks_and_the_encoding_do_not_matter(tmp_path, encoding):
    (path := tmp_path / "key").write_bytes(f"# clé\r\n\r\n  {ONE} # new\r\n{OTHER}".encode(encoding))
    assert tunnel_keys.load(path) == b"\xab" * 32 + b"\xcd" * 32


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("# nothing\n", "has 0 tunnel keys"),
        (f"{ONE}\n" * 5, "has 5 tunnel keys"),
        (f"{ONE}\n{ONE[:-1]}", "key:2: is not a tunnel key"),
        ("ab" * 32, "key:1: is not a tunnel key"),
        (ONE.replace(":1:", ":2:"), "has format 2 and this release reads 1"),
    ],
)
def test_a_bad_file_is_explained_and_not_quoted(tmp_path, text, reason):
    (path := tmp_path / "key").write_text(text)
    with pytest.raises(ConfigError, match=reason) as refused:
        tunnel_keys.load(path)
    assert "abab" not in str(refused.value)


def test_a_reload_applies_only_good_and_new_keys(tmp_path):
    (path := tmp_path / "key").write_text(ONE)
    file, applied = tunnel_keys.KeyFile(path), []
    file.reload(applied.append)
    path.unlink()
    file.reload(applied.append)
    assert "cannot be read" in file.problem and not applied
    path.write_text(OTHER)
    file.reload(applied.append)
    assert (file.problem, applied) == ("", [b"\xcd" * 32])
