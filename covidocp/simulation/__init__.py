"""Integrating a given policy, and the check behind `optimal`."""
