"""Checks of anyone's answer against the model. Neither route, nor any LP solver, is imported."""
