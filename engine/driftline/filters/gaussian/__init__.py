"""Filters whose belief is one normal law: the Kalman filter, its nonlinear forms and its smoother."""
