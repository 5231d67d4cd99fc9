"""Models that turn a belief into a trade or an allocation."""
