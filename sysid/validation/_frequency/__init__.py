"""The frequency response as the data shows it, with no model."""
