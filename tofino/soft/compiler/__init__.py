"""P4_16 to C: preprocess, parse, then check and emit in one walk that inlines every call."""
