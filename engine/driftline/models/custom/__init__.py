"""Models that take your own equations."""
