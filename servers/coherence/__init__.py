"""Keeps the copies in the switches coherent with the store (paper, section 4.3). Nothing here does I/O.

One rule carries the protocol: a write goes to the store only while no copy of its key can be valid.

- key_state.py is the state machine of one key, with the invariants of each state. Start there.
- two_phase.py has the directory of all cached keys, and turns events into transitions and packets.
- rounds.py sends one invalidation or update to every holder until all have acknowledged it.
- purges.py covers the copies that the directory does not know of, as after a restart.
"""
