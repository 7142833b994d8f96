"""Execution policy: how a solve is compiled, padded, split into chunks and spread over devices.

Nothing here changes an equilibrium, and nothing in the model, the families, the markets or the solvers imports it.
`solving.py` is the way in for one market, and `batches.py` for many.
"""
