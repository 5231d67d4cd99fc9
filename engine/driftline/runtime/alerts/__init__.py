"""Alert rules, and each key's latches."""
