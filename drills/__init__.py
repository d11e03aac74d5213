"""Drills, which inject a fault into a cluster under a checked workload, and time detection and recovery.

`catalogue` lists them. Their scripts are in `network_drills`, `daemon_drills` and `soak`, and are written
with a `context.DrillContext` and the shared `steps`. `runner` runs one against a `target.DrillTarget`, which
is a lab (`local`) or a deployment (`deployed`), and returns a `report`.
"""
