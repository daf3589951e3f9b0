"""From a file, as people save it, to evenly sampled records."""
