"""Training parameters that many markets share, through their equilibria."""
