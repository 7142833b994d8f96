"""From YAML and overrides to validated configs, with the user's own code by name."""
