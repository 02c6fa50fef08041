"""The second-order sweep, for constraints, linear controls, stepwise controls and a free horizon."""
