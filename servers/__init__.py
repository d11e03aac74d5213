"""The shim: it stands before a Redis and keeps the switches' copies coherent with it."""
