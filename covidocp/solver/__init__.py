"""From a problem to a checked solution: reduce, run a method, certify, translate back."""
