"""Filters whose belief is a weighted set of Kalman filters (Rao-Blackwellised filters)."""
