"""Models from the user's own state equations."""
