"""The packet suite: frames in and out of one switch, whatever runs it. See docs/packet-tests.md."""

from distcache.verify.packets.report import Backend, CaseResult, Report
from distcache.verify.packets.suite import run

__all__ = ["Backend", "CaseResult", "Report", "run"]
