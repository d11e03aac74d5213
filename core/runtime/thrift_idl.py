"""The structs and methods of core/distcache.thrift, as plain data.

thriftpy2 reads the IDL. That would take a third of a daemon's start, so the result is cached beside the
bytecode and under the same rules.
"""

from __future__ import annotations

import importlib.util
import marshal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from distcache.core import files
from distcache.core.errors import SetupError

PATH = Path(__file__).parents[1] / "distcache.thrift"

# Thrift's type codes. BINARY is thriftpy2's, and travels as STRING.
STOP, BOOL, BYTE, DOUBLE, I16, I32, I64, STRING, STRUCT, MAP, SET, LIST = 0, 2, 3, 4, 6, 8, *range(10, 16)
BINARY = 18

# A type's code, and its detail: a struct's name, a list's element type, or a map's key and item types.
Type = tuple[int, Any]
# Each field's name, type and default, by its number.
Fields = dict[int, tuple[str, Type, Any]]


def load(path: Path) -> dict[str, Fields]:
    """Return the structs of an IDL by name. Each method has two, as `Agent.holds_args` and `..._result`."""
    cache = Path(importlib.util.cache_from_source(path)).with_suffix(".idl")
    digest = importlib.util.source_hash(path.read_bytes() + Path(__file__).read_bytes())
    with suppress(OSError, EOFError, ValueError, TypeError):
        cached_digest, structs = marshal.loads(cache.read_bytes())
        if cached_digest == digest:
            return cast(dict[str, Fields], structs)
    parsed = _parse(path)
    if not sys.dont_write_bytecode:
        with suppress(SetupError):
            files.write_atomically(cache, marshal.dumps((digest, parsed)))
    return parsed


def _parse(path: Path) -> dict[str, Fields]:
    import thriftpy2
    from thriftpy2.thrift import TApplicationException

    declared = thriftpy2.load(str(path)).__thrift_meta__
    classes = {
        kind.__name__: kind for kind in (*declared["structs"], *declared["exceptions"], TApplicationException)
    }
    for service in declared["services"]:
        for method in service.thrift_services:
            for name in (f"{method}_args", f"{method}_result"):
                classes[f"{service.__name__}.{name}"] = getattr(service, name)
    return {name: _fields(kind) for name, kind in classes.items()}


def _fields(kind: Any) -> Fields:
    defaults = dict(getattr(kind, "default_spec", ()))
    return {
        number: (name, _type((code, *detail)), defaults.get(name))
        for number, (code, name, *detail, _required) in kind.thrift_spec.items()
    }


def _type(described: Any) -> Type:
    """Convert a type of thriftpy2, which is a code, or a tuple of the code and any detail."""
    code, *detail = described if isinstance(described, tuple) else (described,)
    if code == STRUCT:
        return code, detail[0].__name__
    if code == MAP:
        return code, tuple(map(_type, detail[0]))
    return code, _type(detail[0]) if code in (LIST, SET) else None


STRUCTS = load(PATH)
