"""Models of defaults."""
