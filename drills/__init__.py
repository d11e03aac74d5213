"""Drills: a fault, injected into a cluster under a workload whose every answer is checked."""
