"""Real etcd clusters on free loopback ports."""

import base64
import http.client
import json
import ssl
import subprocess
from contextlib import contextmanager

from distcache.core.runtime import tls
from distcache.lab.store_programs import etcd_program
from support.calls import free_address
from support.labs import eventually
from support.programs import require


class Member:
    def __init__(self, folder, name, certificates):
        self.name, self._folder, self._certificates = name, folder, certificates
        self.address = free_address()
        self.url = f"{'https' if certificates else 'http'}://{self.address}"
        self.peer_url = f"http://{free_address()}"
        self.cluster = self.process = None

    def start(self):
        command = [
            etcd_program(),
            *("--name", self.name, "--data-dir", self.name, "--initial-cluster", self.cluster),
            *("--listen-client-urls", self.url, "--advertise-client-urls", self.url),
            *("--listen-peer-urls", self.peer_url, "--initial-advertise-peer-urls", self.peer_url),
            *("--heartbeat-interval", "50", "--election-timeout", "500"),
        ]
        if folder := self._certificates:
            command += ["--client-cert-auth", "--trusted-ca-file", folder / "ca.crt"]
            command += ["--cert-file", folder / "tls.crt", "--key-file", folder / "tls.key"]
        with (self._folder / f"{self.name}.log").open("a") as log:
            self.process = subprocess.Popen(command, cwd=self._folder, stderr=log)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def post(self, path, **request):
        """Return the answer, or None if there is none. Keys and values are given as bytes."""
        body = json.dumps(request, default=lambda data: base64.b64encode(data).decode())
        if self._certificates:
            context = tls.load(self._certificates).client
            connection = http.client.HTTPSConnection(*self.address, timeout=10, context=context)
        else:
            connection = http.client.HTTPConnection(*self.address, timeout=10)
        try:
            connection.request("POST", f"/v3/{path}", body)
            answer = json.load(connection.getresponse())
            return answer if "header" in answer else None
        except (OSError, ssl.SSLError, http.client.HTTPException):
            return None
        finally:
            connection.close()

    def get(self, key):
        found = eventually(lambda: self.post("kv/range", key=key.encode())).get("kvs")
        return base64.b64decode(found[0]["value"]) if found else None


@contextmanager
def running(folder, size=1, certificates=None):
    require("etcd")
    members = [Member(folder, f"etcd{number}", certificates) for number in range(size)]
    try:
        for member in members:
            member.cluster = ",".join(f"{m.name}={m.peer_url}" for m in members)
            member.start()
        for member in members:
            member.get("ready")
        yield members
    finally:
        for member in members:
            if member.process:
                member.kill()
