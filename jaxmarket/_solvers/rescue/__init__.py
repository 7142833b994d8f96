"""The rescues: what the interior point falls back on where plain Newton steps do not suffice."""
