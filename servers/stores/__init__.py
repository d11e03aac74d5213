"""The stores that can hold a shim's keys (Redis, Memcached and memory), and the interface that they share."""
