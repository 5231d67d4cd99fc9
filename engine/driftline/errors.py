"""Errors meant for the user: each message names the cause, the place and the way out."""


class DriftlineError(Exception):
    """Base of every error that Driftline raises on purpose."""


class ConfigError(DriftlineError, ValueError):
    """A setting is unknown, missing or out of range."""


class InputError(DriftlineError, ValueError):
    """A file or an observation cannot be read."""


class StateError(DriftlineError):
    """Stored state cannot be used, and carrying on would give wrong results."""
