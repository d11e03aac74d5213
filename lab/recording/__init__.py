"""Captures and traces of a running lab: `distcache capture` and `distcache trace`."""
