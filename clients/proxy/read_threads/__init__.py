"""Threads in C that serve plain GETs without Python, each on a core of its own.

A connection that has been sending GETs is lent to a thread. The thread reads its socket, coalesces and sends
the reads, and writes the replies, for as long as every command is a GET that its first reply settles. At
anything else it gives the connection back, with the commands that it has not answered. A read changes
nothing, so Python just runs those as new ones. So resends, errors, long values, slow clients and the windows
of servers in trouble are all decided in Python alone.
"""

from distcache.clients.proxy.read_threads.backoff import Backoff
from distcache.clients.proxy.read_threads.pool import Borrowed, ReadThreads, Return

__all__ = ["Backoff", "Borrowed", "ReadThreads", "Return"]
