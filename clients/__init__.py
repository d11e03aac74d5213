"""The client library, and workloads to run through it."""
