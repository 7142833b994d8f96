"""From recognised tables to values, networks, accounts, trade and observations."""
