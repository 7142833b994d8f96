"""Questions asked of markets and equilibria, built on `solve`."""
