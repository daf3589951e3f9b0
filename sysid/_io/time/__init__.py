"""From a table with time stamps to evenly sampled records."""
