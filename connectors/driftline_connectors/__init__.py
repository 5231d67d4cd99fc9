"""Connectors move bytes between the outside world and a pipeline, and commit its state."""
