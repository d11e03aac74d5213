"""Moves buckets of keys from one server, the source, to others, the targets, while clients go on using them.

The controller takes the source through three stages:

1. Copying sends every key while writes go on, and then the keys that were written meanwhile.
2. Once sealed, the source serves the buckets no more and sends the rest. The controller then gives the
   buckets to the targets.
3. Cleaning deletes the keys at the source, as long as each target says that it has the whole copy.

Each batch names the one before it, so a target notices when its store has lost any. The copy then begins
again, as it does when the source's shim or store has restarted.

The last batch of a sealed copy carries a receipt, which is the epoch of the seal. The target's store keeps
it, the controller passes it to the target, and the target serves the buckets only while the two agree. A
target that has lost the receipt gets the copy again. Unless cleaning has begun to delete at the source, the
target first drops what it has, which may include keys that clients have deleted since.

Until the controller has given the buckets away, it can call the migration off. The source then goes on
serving them, and the targets delete what they have received.

source.py and target.py are the logic of the two sides. They do no I/O, and yield the actions of actions.py,
which runner.py carries out.
"""
