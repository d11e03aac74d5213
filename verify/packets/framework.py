"""The parts of PTF that the suite uses: its data plane, and its packet module."""

import contextlib
import io
import logging
import warnings

from distcache.core.errors import SetupError

__all__ = ["dataplane", "netutils", "packet"]

# Scapy warns of interfaces without an address and of PTF's old imports, and PTF announces itself.
logging.getLogger("scapy.runtime").setLevel(logging.ERROR)
try:
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from ptf import dataplane, netutils, packet
except ImportError as error:
    raise SetupError(f"the packet suite needs Linux and PTF ({error}); run `pip install ptf`") from None
