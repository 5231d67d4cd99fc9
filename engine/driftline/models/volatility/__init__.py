"""Models of the size of a price's moves."""
