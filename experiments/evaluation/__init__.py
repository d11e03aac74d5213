"""The paper's evaluation (section 6), on two switches that emulate many. It needs the `eval` extra."""
