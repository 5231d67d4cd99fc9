"""Models of physiological signals."""
