"""Checkers, which judge whether the values that reads returned are possible."""
