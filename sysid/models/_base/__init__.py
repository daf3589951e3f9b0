"""What every family builds on: the structure, the coordinates and the start-up."""
