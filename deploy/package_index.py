"""Downloads wheels with pip, from those of its configured sources that can be reached.

pip alone takes minutes to give up on an index that does not answer, and then reports only a missing package.
"""

from __future__ import annotations

import ast
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from distcache.core.errors import SetupError

CONNECT_SECONDS = 4.0
_DEFAULT_INDEX = "https://pypi.org/simple"
_PORTS = {"http": 80, "https": 443, "socks5": 1080, "socks5h": 1080}
# The sections of pip's configuration, of which a later one overrides an earlier one.
_SECTIONS = ("global", "download", ":env:")


@dataclass(frozen=True)
class Sources:
    """The indexes and the `find-links` of pip's configuration that can be reached."""

    indexes: list[str]
    links: list[str]
    # The host of each of the others, and what is wrong with it. It holds no password.
    unreachable: list[str]


def probe() -> Sources:
    """Connect to each of pip's sources or to its proxy, side by side and for `CONNECT_SECONDS` at most."""
    settings = _settings()
    indexes = [settings.get("index-url", _DEFAULT_INDEX), *settings.get("extra-index-url", "").split()]
    if settings.get("no-index", "no").lower() in ("1", "y", "yes", "t", "true", "on"):
        indexes = []
    links = settings.get("find-links", "").split()
    hops = {url: hop for url in indexes + links if (hop := _first_hop(url, settings.get("proxy")))}
    problems = _connect(set(hops.values()))
    down = {url: f"{hop[0]}:{hop[1]}: {problems[hop]}" for url, hop in hops.items() if problems[hop]}
    return Sources(
        [url for url in indexes if url not in down],
        [url for url in links if url not in down],
        list(dict.fromkeys(down.values())),
    )


def download(sources: Sources, arguments: list[str], folder: Path) -> str:
    """Run `pip download` into the folder. Return why it has failed, or nothing."""
    if not sources.indexes and not sources.links:
        return "pip has no index and no find-links"
    folder.mkdir(parents=True, exist_ok=True)
    overrides = {}
    if sources.unreachable:
        # Through the environment, since options would add to the configured lists, and show passwords.
        # pip ignores an empty variable, so each list has an entry that changes nothing.
        overrides["PIP_FIND_LINKS"] = " ".join([*sources.links, folder.absolute().as_uri()])
        if sources.indexes:
            overrides |= {
                "PIP_INDEX_URL": sources.indexes[0],
                "PIP_EXTRA_INDEX_URL": " ".join(sources.indexes),
            }
        else:
            overrides["PIP_NO_INDEX"] = "1"
    options = ["--quiet", "--no-input", "--retries", "2", "--only-binary", ":all:", "--dest", str(folder)]
    done = _pip(["download", *options, *arguments], overrides)
    return _last_line(done) if done.returncode else ""


def _settings() -> dict[str, str]:
    if (done := _pip(["config", "list"], {})).returncode:
        raise SetupError(f"pip does not run, so no wheel can be downloaded: {_last_line(done)}")
    listed = dict(line.split("=", 1) for line in done.stdout.splitlines() if "=" in line)
    return {
        name.removeprefix(f"{section}."): value
        for section in _SECTIONS
        for name, quoted in listed.items()
        if name.startswith(f"{section}.") and (value := ast.literal_eval(quoted))
    }


def _first_hop(url: str, proxy: str | None) -> tuple[str, int] | None:
    """Return the host and port to which pip connects for this source, or None if it is on disk."""
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            return None
        if not proxy and not urllib.request.proxy_bypass(parts.hostname):
            proxies = urllib.request.getproxies()
            proxy = proxies.get(parts.scheme) or proxies.get("all")
        if proxy:
            parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        return parts.hostname or "", parts.port or _PORTS.get(parts.scheme, 80)
    except ValueError as error:
        raise SetupError(f"an index or a proxy in pip's configuration has a bad URL: {error}") from None


def _connect(addresses: set[tuple[str, int]]) -> dict[tuple[str, int], str]:
    """Return for each address why it cannot be reached, or nothing."""
    problems = dict.fromkeys(addresses, f"no answer in {CONNECT_SECONDS:g} s")

    def attempt(address: tuple[str, int]) -> None:
        try:
            # Half of the time, so that a host's second address is tried if its first is silent.
            socket.create_connection(address, CONNECT_SECONDS / 2).close()
            problems[address] = ""
        except (OSError, UnicodeError) as error:
            problems[address] = str(getattr(error, "strerror", None) or error).lower()

    # In threads that nothing waits for, since a name lookup has no timeout.
    threads = [threading.Thread(target=attempt, args=(address,), daemon=True) for address in addresses]
    deadline = time.monotonic() + CONNECT_SECONDS
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(0.0, deadline - time.monotonic()))
    return dict(problems)


def _pip(arguments: list[str], overrides: dict[str, str]) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments]
    return subprocess.run(command, env=os.environ | overrides, capture_output=True, text=True, check=False)


def _last_line(done: subprocess.CompletedProcess[str]) -> str:
    lines = (done.stderr.strip() or done.stdout.strip()).splitlines()
    return lines[-1] if lines else f"pip has ended with status {done.returncode}"
