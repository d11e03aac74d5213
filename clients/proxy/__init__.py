"""The Redis-protocol proxy."""
