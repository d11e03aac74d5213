import signal
import socket

import pytest

from distcache.servers.data_socket import RECEIVE_BUFFER
from support import calls
from support.labs import eventually

pytestmark = pytest.mark.process


def test_every_datagram_of_a_flood_is_read_or_counted(tmp_path):
    arguments = calls.shim_arguments()
    data = arguments[arguments.index("--data") + 1]
    # The kernel doubles the size that it is asked for.
    count = 3 * RECEIVE_BUFFER // 8000
    with (
        calls.Daemon(tmp_path, "servers", *arguments) as shim,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        assert eventually(lambda: shim.call("counters"))["shed_datagrams"] == 0
        calls.freeze(shim.process)
        for _ in range(count):
            sender.sendto(bytes(8000), data)
        shim.process.send_signal(signal.SIGCONT)
        shed = eventually(lambda: shim.call("counters"))["shed_datagrams"]
        assert shed
        eventually(lambda: (seen := shim.call("counters")) and seen.get("malformed") == count - shed)
