"""How a group of traders' purchases are held: the protocol, and its kinds."""
