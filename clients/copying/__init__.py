"""Copies keys from a Redis into DistCache, and back. A backup reads and writes keys with the same parts.

- importer.py and exporter.py are the two commands. scans.py takes either through a source's keys, and
  progress.py records how far it has come.
- batch.py copies small keys, many at a time: survey.py finds their types, and writer.py writes them.
  staging.py copies a large one in pieces, which contents.py and streams.py read.
- databases.py says what those need of a source and a target. cache.py provides that for DistCache, and
  redis_server.py, redis_cluster.py and redis_target.py for Redis.
"""
