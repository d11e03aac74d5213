"""Checkers, which decide whether the values that reads returned are linearizable. None does I/O.

The general problem is NP-complete, so a checker is only fast where it may assume something of the writes:

- `linearizability` assumes nothing. It searches through the possible orders of a finished history, which
  suits the simulation's short ones. It is also the reference against which the other two are tested.
- `single_writer` assumes that a key's writes take effect in the order in which they were sent. It judges each
  read as it returns and keeps no history, so a drill can run for hours.
- `versioned` allows concurrent writers, but assumes that no value is written twice, which rules out deletes.
  It sorts columns with numpy, and so checks the evaluation's millions of operations.

All use the same terms. An operation lasts from its `start` to its `end`. A write is *acknowledged*, *refused*
(it has certainly changed nothing) or *unconfirmed* (it has no end, and may take effect later or never). A
*version* is the number of a write, and version 0 is the state before the first.
"""
