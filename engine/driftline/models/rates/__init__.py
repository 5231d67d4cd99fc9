"""Models of interest rates and yield curves."""
