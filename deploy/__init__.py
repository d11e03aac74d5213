"""Deployment over SSH: the inventory from the topology, and daily operations."""
