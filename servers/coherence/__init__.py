"""Keeps the copies in the switches coherent with the store (paper, section 4.3). Nothing here does I/O.

There are two protocols. Each has a file for the state of one key, which is the place to start, and one that
turns events into transitions and packets.

- store_first.py is the default. No reply shows a write for as long as any copy may have an older value.
- two_phase.py is the paper's. A write goes to the store only while no copy of its key can be valid.

They share the rest:

- directory.py knows which switches hold which keys, and base.py adds fills, timers and resends to it.
- rounds.py sends one stamp to some holders until all have acknowledged it.
- hints.py steers the reads of a key that only a spine holds.
- purges.py covers the copies that the directory does not know of, as after a restart.
"""
