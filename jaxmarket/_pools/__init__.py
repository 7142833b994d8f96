"""Pools of each trader's near-best options, for markets in which the options are too many to carry."""
