"""Cutting a run into chunks, computing them, and resuming or merging what was cut short."""
