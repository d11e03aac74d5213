"""Keeps the copies in the switches coherent with the store. Nothing here does I/O."""
