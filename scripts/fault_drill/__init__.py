"""Fault drills: whatever befalls workers and broker, the output must equal `driftline filter`."""
