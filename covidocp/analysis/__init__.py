"""R0, its sensitivities, and the equilibria."""
