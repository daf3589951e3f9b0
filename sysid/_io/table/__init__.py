"""From a grid of cells to a frame of numbers."""
