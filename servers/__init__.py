"""The shim: it stands before one store, serves its keys, and keeps their copies in the switches coherent."""
