"""Filters whose belief is a probability for each of finitely many states: regimes, or a grid's nodes."""
