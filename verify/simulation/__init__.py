"""The whole system in virtual time, under seeded faults.

The compiled P4 and the daemons are the real ones. Sockets, Redis and etcd are models.
"""
