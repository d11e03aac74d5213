"""Drives the tools of an SDE that the user has installed."""
