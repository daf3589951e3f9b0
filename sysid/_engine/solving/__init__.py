"""From a chosen structure to final parameters: the family, its bounds and its solver."""
