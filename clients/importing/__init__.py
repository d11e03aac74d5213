"""Copies the keys of an existing Redis into DistCache."""
