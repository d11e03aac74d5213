"""The packet suite: frames in and out of one switch, whatever runs it. See docs/packet-tests.md."""

from distcache.lab.packets.report import Backend, Outcome, Report
from distcache.lab.packets.suite import run

__all__ = ["Backend", "Outcome", "Report", "run"]
