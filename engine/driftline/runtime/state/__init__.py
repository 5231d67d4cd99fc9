"""Each key's state: in memory, and as stored snapshots."""
