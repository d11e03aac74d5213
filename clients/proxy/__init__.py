"""The proxy, which serves Redis clients from DistCache. server.py starts it; connection.py is its core."""
