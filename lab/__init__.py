"""The lab, a cluster of local processes on software switches, and the demo that runs on it."""
