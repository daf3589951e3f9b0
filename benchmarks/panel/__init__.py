"""Free-run errors on real records from many fields."""
