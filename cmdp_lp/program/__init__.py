"""A model in the one form that solvers and certificates work on, whatever its criterion."""
