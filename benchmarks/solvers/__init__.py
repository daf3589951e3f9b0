"""Accuracy of the solvers on fixed and on moving costs."""
