"""Concave piecewise-linear utilities: the least of several linear ones, or a sum over goods of falling segments."""
