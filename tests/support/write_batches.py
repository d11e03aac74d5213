"""Batches of writes, written as text."""

from distcache.core.protocol.write_batches import INDEPENDENT, WriteBatch


def batch(*writes, marks=None):
    """Return the key and the value of a BATCH. A write is bytes like b"key set value"."""
    words = [tuple(write.split(b" ")) for write in writes]
    return words[0][0], WriteBatch(words, bytes(marks or [INDEPENDENT] * len(words))).pack()
