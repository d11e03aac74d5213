"""Runs any Redis commands on a cluster, by calls. The proxy, `import` and `export` use it.

- commands.py gives a command's keys their stored names.
- execution.py runs commands on the servers that have their keys, and splits those that can be split.
- keyspace.py has what concerns every server: scanning, counting and flushing keys.
- caller.py finds the servers and sends the calls, and replies.py reads their replies.
"""
