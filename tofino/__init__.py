"""The chip: its driver interface, BF Runtime, the SDE tools and the software switch."""
