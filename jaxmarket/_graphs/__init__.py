"""Networks and the oracles that find cheapest paths and trees in them."""
