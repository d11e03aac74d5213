"""DistCache: hot keys of a key-value store, cached in the switches."""
