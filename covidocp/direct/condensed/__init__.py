"""Newton's method on the collocation equations, with the states eliminated interval by interval."""
