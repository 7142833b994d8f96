"""Array helpers and small numerical methods that know nothing of markets."""
