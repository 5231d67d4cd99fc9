"""What Driftline is measured against. Some run in environments of their own, and none imports it."""
