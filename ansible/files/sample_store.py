"""Looks into a Redis or a Memcached from this machine, and prints the fields of a `StoreSample`.

It only reads. It runs before anything is installed, so it uses only the standard library. The store's address
and login come on the standard input, which keeps them out of the process list.
"""

from __future__ import annotations

import json
import socket
import ssl
import sys
from typing import Any

SECONDS = 10
SAMPLE_KEYS = 200
_CERTIFICATES = {"none": ssl.CERT_NONE, "optional": ssl.CERT_OPTIONAL, "required": ssl.CERT_REQUIRED}


class Connection:
    """A connection that speaks RESP2, or the text protocol of Memcached."""

    def __init__(self, address: Any, tls: dict[str, Any] | None = None) -> None:
        if isinstance(address, str):
            self._socket = socket.socket(socket.AF_UNIX)
            self._socket.settimeout(SECONDS)
            self._socket.connect(address)
        else:
            self._socket = socket.create_connection((address[0], int(address[1])), SECONDS)
        if tls is not None:
            self._socket = _context(tls).wrap_socket(self._socket, server_hostname=address[0])
        self._replies = self._socket.makefile("rb")

    def send(self, data: bytes) -> None:
        self._socket.sendall(data)

    def line(self) -> bytes:
        if not (line := self._replies.readline()):
            raise ConnectionError("it closed the connection")
        return line.rstrip(b"\r\n")

    def ask(self, *words: object) -> Any:
        parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
        self.send(b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts))
        return self._reply()

    def log_in(self, username: str, password: str) -> None:
        if username or password:
            self.ask("AUTH", *([username] if username else []), password)

    def _reply(self) -> Any:
        line = self.line()
        kind, rest = line[:1], line[1:]
        if kind == b"-":
            raise ConnectionError(rest.decode(errors="replace"))
        if kind == b"$" and int(rest) >= 0:
            return self._replies.read(int(rest) + 2)[:-2]
        if kind == b"*":
            return [self._reply() for _ in range(int(rest))]
        return rest


def _context(options: dict[str, Any]) -> ssl.SSLContext:
    context = ssl.create_default_context()
    mode = _CERTIFICATES[options.get("ssl_cert_reqs", "required")]
    context.check_hostname = mode != ssl.CERT_NONE and options.get("ssl_check_hostname", True)
    context.verify_mode = mode
    if any(places := [options.get(f"ssl_ca_{kind}") for kind in ("certs", "path", "data")]):
        context.load_verify_locations(*places)
    if "ssl_certfile" in options:
        context.load_cert_chain(
            options["ssl_certfile"], options.get("ssl_keyfile"), options.get("ssl_password", "")
        )
    return context


def _master(sentinels: dict[str, Any], tls: dict[str, Any] | None) -> tuple[str, int]:
    reasons = []
    for address in sentinels["addresses"]:
        try:
            sentinel = Connection(address, tls)
            sentinel.log_in(sentinels["username"], sentinels["password"])
            if found := sentinel.ask("SENTINEL", "get-master-addr-by-name", sentinels["master"]):
                return found[0].decode(), int(found[1])
            reasons.append("it knows no such master")
        except OSError as error:
            reasons.append(str(error))
    raise ConnectionError(f"no Sentinel names the master: {reasons[0]}")


def sample_redis(store: dict[str, Any]) -> dict[str, Any]:
    tls = store["tls"]
    redis = Connection(_master(store["sentinels"], tls) if store["sentinels"] else store["address"], tls)
    redis.log_in(store["username"], store["password"])
    if store["database"]:
        redis.ask("SELECT", store["database"])
    info = dict(
        line.split(":", 1) for line in redis.ask("INFO").decode(errors="replace").splitlines() if ":" in line
    )
    keys: list[str] = []
    cursor = None
    while cursor != b"0" and len(keys) < SAMPLE_KEYS:
        cursor, found = redis.ask("SCAN", cursor or 0, "COUNT", 1000)
        keys += [key.hex() for key in found if not key.hex().startswith(store["reserved_prefix"])]
    return {
        "identity": f"{info['run_id']}/{store['database']}" if "run_id" in info else "",
        "has_keys": bool(keys),
        "keys": keys[:SAMPLE_KEYS],
        "is_replica": info.get("role") == "slave",
    }


def sample_memcached(store: dict[str, Any]) -> dict[str, Any]:
    memcached = Connection(store["address"])
    memcached.send(b"stats\r\n")
    stats = dict(line.decode().split(" ", 2)[1:] for line in iter(memcached.line, b"END"))
    return {"has_keys": int(stats["curr_items"]) > 0}


if __name__ == "__main__":
    given = json.load(sys.stdin)
    sample = sample_memcached if given["kind"] == "memcached" else sample_redis
    try:
        print(f"facts: {json.dumps(sample(given))}")
    except OSError as failure:
        sys.exit(f"problem: {failure.strerror or failure}")
    except (ValueError, KeyError):
        sys.exit("problem: its answer is not that of a store")
