"""The paper's evaluation (section 6), on a testbed of two switches that play many. Needs the `eval` extra."""
