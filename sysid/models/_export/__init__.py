"""The frames of the model file, the C file and python-control. Families fill them in."""
