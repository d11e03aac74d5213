"""Scenario files: their format (`spec`), their reader, and how their victims are found in a cluster."""
