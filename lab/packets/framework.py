"""The parts of PTF that the suite uses: its data plane, and its packet module."""

import contextlib
import io
import logging

from distcache.core.errors import SetupError

__all__ = ["dataplane", "packet"]

# Scapy warns of every interface without an address, and PTF announces itself on stdout.
logging.getLogger("scapy.runtime").setLevel(logging.ERROR)
try:
    with contextlib.redirect_stdout(io.StringIO()):
        from ptf import dataplane, packet
except ImportError as error:
    raise SetupError(f"the packet suite needs Linux and PTF ({error}); run `pip install ptf`") from None
