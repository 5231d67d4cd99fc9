"""Writing estimates and alerts to files."""
