"""Time and memory, beside the peers and on long records."""
