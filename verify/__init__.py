"""Checks of correctness: the simulation and the packet suite."""
