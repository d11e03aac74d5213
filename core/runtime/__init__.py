"""What every process runs on: tasks, RPC, TLS, metrics, sockets and child processes."""
