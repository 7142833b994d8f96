"""From a config's sections to markets and solvers."""
