"""What the topology and the builds both have to know of the P4 programs."""

# Those of the leaves that have clients.
CLIENT_LEAVES = ("client_leaf", "leaf")
