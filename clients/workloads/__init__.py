"""Workload generators, trace readers, and the checkers that verify what reads return.

What is requested:

- `loads`: distributions over the ranks of keys (Zipf, hotspot, a recorded trace), for the planner, the
  evaluation and `distcache load`. `loads_files` builds them from files, and `key_counts` profiles a trace.
  These three need numpy, and a plain install must not import them.
- `workload`: a fixed list of requests, for the demo, `distcache load` and the benchmarks.
- `traces`: readers for the trace formats.
- `ideal_caches`: the hit ratios that ideal caches have on a trace.
- `key_names`: names that cannot collide with a user's keys.
- `keyspace`: the names and values of an experiment's keys.
- `values`: values that identify their key and version, for a checked workload to write.

Who sends it, and which module of `checkers` verifies the answers:

- `runner` sends a `Workload` as fast as one client can, for the demo and (through `trial`) for
  `distcache load`. Its checker is `single_writer`.
- `paced` sends concurrent requests at a fixed rate until it is stopped, for drills. It has that checker too.
  `replay` adds a user's own requests to those, and `latency` counts how long they take.
- The evaluation sends Ethernet frames in an open loop, into its own testbed. Its checker is `versioned`.
- The simulation's clients race on a few keys, in virtual time. Their checker is `linearizability`.
"""
