"""Drills, which inject faults into a cluster under a checked workload, and time detection and recovery.

A drill is a scenario file (`scenarios`), the user's own or one of `builtin`, which `catalogue` finds.
`runner` runs it against a `target.DrillTarget`, which is a lab (`local`) or a deployment (`deployed`), and
returns a `report`. `schedule` or `soak` decides when each `outage` happens. An outage injects `faults`, and
waits for its `checks`. `objectives` judges the whole run, and `reporting` writes it down.
"""
