"""What the solvers ask of traders' preferences, and how a utility that states only its value answers."""
