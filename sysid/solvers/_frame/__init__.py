"""What all solvers share: the problem, the population and the checks of settings."""
