"""Predicts the throughput of each mechanism from a fluid model. Needs the `eval` extra."""
