"""Estimating values from data."""
