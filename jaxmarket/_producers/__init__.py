"""Firms with constant returns to scale."""
