"""What travels between the parts: the wire format, key digests, commands and control messages."""
