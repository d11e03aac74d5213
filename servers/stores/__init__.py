"""The stores that a shim can stand before, and the interface that they share."""
