"""The shim's fast path: C that answers the plain GETs, and hands every other datagram to the Python shim.

A GET is plain if no switch holds its key, its bucket is served, and its value fits a datagram. The shim
decides the first two. The C checks them when the request comes, and again when Redis has answered.
"""
