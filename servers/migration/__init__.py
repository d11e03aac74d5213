"""Moves buckets of keys from one server to another while clients go on using them."""
