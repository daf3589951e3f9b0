"""Fits a model of any family to data. It knows no family and no scikit-learn."""
