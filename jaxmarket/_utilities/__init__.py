"""The utility families, one a file."""
