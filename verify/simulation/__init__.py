"""Runs the whole system in virtual time, and checks that every key stays linearizable.

The compiled P4, the daemons, the clients' logic and the store engine are the product's own. Sockets, disks
and etcd are models. world.py puts them together. scenario.py drives that with the faults that a seed draws,
and story.py with an interleaving that somebody has written down. See docs/simulation.md.
"""
