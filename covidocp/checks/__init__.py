"""Evidence that a solution, or a derivation, is right."""
