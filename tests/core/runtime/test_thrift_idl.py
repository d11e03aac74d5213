"""The cache of the parsed IDL, and our encoding of every struct against thriftpy2's."""

import shutil
import sys

import thriftpy2
import thriftpy2.utils
from thriftpy2.thrift import TType

from distcache.core.runtime import thrift_codec, thrift_idl

SCALARS = {
    TType.BOOL: True,
    TType.I32: -7,
    TType.I64: 1 << 40,
    TType.DOUBLE: 0.5,
    TType.STRING: "caf\N{LATIN SMALL LETTER E WITH ACUTE}",
    TType.BINARY: b"\xff\0",
}


def example(described, make):
    """Return a value of a type of thriftpy2, whose structs `make` builds from a class and its fields."""
    code, *detail = described if isinstance(described, tuple) else (described,)
    if code == TType.STRUCT:
        fields = detail[0].thrift_spec.values()
        return make(detail[0], {name: example((kind, *more), make) for kind, name, *more, _ in fields})
    if code == TType.MAP:
        return {example(detail[0][0], make): example(detail[0][1], make)}
    return [example(detail[0], make)] * 2 if code == TType.LIST else SCALARS[code]


def test_every_struct_is_encoded_as_thriftpy2_does_it():
    stock = thriftpy2.load(str(thrift_idl.PATH))
    for name in thrift_idl.STRUCTS.keys() - {"TApplicationException"}:
        service, _, struct = name.rpartition(".")
        described = TType.STRUCT, getattr(getattr(stock, service) if service else stock, struct)
        ours = thrift_codec.encode(name, example(described, lambda _, fields: fields))
        assert ours == thriftpy2.utils.serialize(example(described, lambda kind, fields: kind(**fields))), (
            name
        )


def test_the_cache_is_used_until_the_idl_changes_or_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.setattr(sys, "pycache_prefix", None)
    (path := tmp_path / "small.thrift").write_text("struct A { 1: i32 x = 1 }")
    assert thrift_idl.load(path)["A"] == {1: ("x", (TType.I32, None), 1)}
    (cache,) = (tmp_path / "__pycache__").iterdir()
    written = cache.stat().st_ino
    assert thrift_idl.load(path)["A"] == {1: ("x", (TType.I32, None), 1)}
    assert cache.stat().st_ino == written

    # thriftpy2 reads each path only once in a process.
    path = shutil.copytree(tmp_path, tmp_path.with_suffix(".later")) / path.name
    cache = path.parent / cache.relative_to(tmp_path)
    path.write_text("struct A { 1: i32 x = 2 }")
    assert thrift_idl.load(path)["A"][1][2] == 2
    cache.write_bytes(cache.read_bytes()[:20])
    assert thrift_idl.load(path)["A"][1][2] == 2


def test_the_idl_loads_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "__pycache__").touch()
    (path := tmp_path / "small.thrift").write_text("struct A { 1: list<binary> x }")
    assert thrift_idl.load(path)["A"] == {1: ("x", (TType.LIST, (TType.BINARY, None)), None)}
