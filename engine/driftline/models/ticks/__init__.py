"""Models of single trades and orders."""
