"""From a start to the parameters of least cost."""
