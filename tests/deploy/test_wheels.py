"""Wheels come from pip's sources that answer, and a missing index is named at once. All are on loopback."""

import functools
import http.server
import json
import os
import socket
import threading
import time
import zipfile

import pytest
from packaging.requirements import Requirement

from distcache.core.errors import ConfigError, SetupError
from distcache.deploy import layers, package_index, wheel_folder, wheels
from support import labs
from support.calls import free_address

TARGET = wheels.TargetPython("3.12.1", "aarch64", "2.36")


def make_wheel(folder, name, version="1", about=""):
    folder.mkdir(parents=True, exist_ok=True)
    stem = f"{name.replace('-', '_')}-{version}"
    with zipfile.ZipFile(folder / f"{stem}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(
            f"{stem}.dist-info/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{about}"
        )
        wheel.writestr(f"{stem}.dist-info/WHEEL", "Wheel-Version: 1.0\n")


@pytest.fixture(autouse=True)
def dead_index(tmp_path, monkeypatch):
    """Give pip an empty cache of wheels, and no source but an index at which nothing listens."""
    for name in [name for name in os.environ if name.startswith("PIP_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_INDEX_URL", f"http://user:secret@{(address := free_address())}/simple")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return address


@pytest.mark.process
def test_a_missing_index_is_named_with_the_remedy_and_without_its_password(dead_index):
    with pytest.raises(wheels.OfflineError) as caught:
        wheels.gather([Requirement("a")], TARGET, None)
    assert f"cannot reach the package index ({dead_index}: connection refused)" in str(caught.value)
    assert "distcache wheels DIR --python 3.12.1 --arch aarch64 --libc 2.36" in str(caught.value)
    assert "secret" not in str(caught.value)


@pytest.mark.process
def test_a_silent_proxy_is_given_up_at_the_deadline(monkeypatch):
    # Linux drops further connections while a listener's queue is full.
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as full,
        socket.create_connection(full.getsockname()),
    ):
        monkeypatch.setenv("http_proxy", proxy := "127.0.0.1:{1}".format(*full.getsockname()))
        monkeypatch.setattr(package_index, "CONNECT_SECONDS", 0.2)
        start = time.monotonic()
        with pytest.raises(wheels.OfflineError, match=f"{proxy}: (timed out|no answer)"):
            wheels.gather([Requirement("a")], TARGET, None)
    assert time.monotonic() - start < 10


@pytest.mark.process
def test_the_sources_that_answer_are_used_beside_one_that_does_not(tmp_path, monkeypatch):
    make_wheel(tmp_path / "index/a", "a", about="Requires-Dist: b")
    make_wheel(tmp_path / "links", "b")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "index")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as index:
        threading.Thread(target=index.serve_forever, args=(0.01,)).start()
        try:
            monkeypatch.setenv("PIP_EXTRA_INDEX_URL", f"http://127.0.0.1:{index.server_port}")
            monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path / "links"))
            assert [path.name[0] for path in wheels.gather([Requirement("a")], TARGET, None)] == ["a", "b"]
        finally:
            index.shutdown()


@pytest.mark.process
def test_cached_wheels_fill_a_folder_that_needs_no_index(tmp_path):
    wanted = [layers.PIP, layers.SUPERVISOR, *(n for n in layers.libraries(TARGET) if n.name != "ziglang")]
    for need in wanted:
        make_wheel(wheels.cache(), need.name, "999")
    options = ("--python", "3.12.1", "--arch", "arm64", "--libc", "2.36", "--json")
    (filled,) = json.loads(labs.distcache("wheels", tmp_path / "out", *options).stdout)["targets"]
    (warning,) = filled["warnings"]
    assert "no wheel of ziglang" in warning and "needs its own `cc`" in warning
    assert [path.name for path in wheels.gather(wanted, TARGET, tmp_path / "out")] == filled["wheels"]
    with pytest.raises(SetupError, match=r"no wheel of ziglang .*`distcache wheels .*out --python 3\.12\.1"):
        wheels.gather([Requirement("ziglang")], TARGET, tmp_path / "out")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (("3.9", "x86_64", "2.28"), "--python 3.9: write a version from 3.10 on"),
        (("3.12", "intel", "2.28"), "--arch intel: write one of x86_64"),
        (("3.12", "x86_64", "glibc"), "--libc glibc: write a version of glibc"),
    ],
)
def test_a_bad_option_is_named(given, message):
    with pytest.raises(ConfigError, match=message):
        wheels.TargetPython.parse(*given)


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match="file: cannot be made a folder"):
        wheel_folder.fill(tmp_path / "file", TARGET)
