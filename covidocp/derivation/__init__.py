"""Deriving the optimality system, and checking one made by hand."""
