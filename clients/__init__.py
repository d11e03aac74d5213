"""The client library, the Redis proxy, the import from Redis, and workloads to run through a client."""
