"""Authenticated, encrypted tunnels over UDP, in C. The software switch and the shim are built with it."""
