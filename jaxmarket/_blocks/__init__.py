"""Each kind of trader's share of the equilibrium conditions and of their Newton system."""
