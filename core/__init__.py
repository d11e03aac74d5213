"""What every part shares: wire format, digests, topology, Thrift messages and errors."""
