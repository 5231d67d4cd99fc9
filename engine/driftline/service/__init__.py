"""The daemon: life cycle, logs, metrics and HTTP."""
