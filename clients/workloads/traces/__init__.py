"""Reads traces, which record a run of requests, in the formats that docs/workloads.md lists."""

from distcache.clients.workloads.traces.model import Format, Request, Source
from distcache.clients.workloads.traces.reader import MOST_HELD, Reader, Summary, first_requests, opened

__all__ = ["MOST_HELD", "Format", "Reader", "Request", "Source", "Summary", "first_requests", "opened"]
