"""Learning a filter's parameters from the stream that it filters."""
