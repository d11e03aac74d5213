"""The controller: it decides who owns which bucket, and tells the agents and shims."""
