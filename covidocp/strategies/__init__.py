"""Comparing the combinations of controls."""
