"""Long ARX models under a ridge."""
