"""Says whether anything accepts TCP connections at HOST:PORT. It uses only the standard library."""

import json
import socket
import sys

SECONDS = 2

if __name__ == "__main__":
    host, _, port = sys.argv[1].rpartition(":")
    try:
        socket.create_connection((host, int(port)), SECONDS).close()
        is_listening = True
    except OSError:
        is_listening = False
    print(f"facts: {json.dumps({'is_listening': is_listening})}")
