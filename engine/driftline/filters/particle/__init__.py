"""Filters whose belief is a cloud of weighted samples: sequential Monte Carlo and its smoothers."""
