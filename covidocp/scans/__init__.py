"""Solving at many values, on one machine or a cluster."""
