"""Errors meant for the user: each message names the cause, the place and the way out."""


class DriftlineError(Exception):
    """Base of every error that Driftline raises on purpose."""

    def __init__(self, *args: object, for_logs: str | None = None) -> None:
        """A message that may quote keys or readings needs a version `for_logs` that does not."""
        super().__init__(*args)
        self.for_logs = for_logs or str(self)


class ConfigError(DriftlineError, ValueError):
    """A setting is unknown, missing or out of range."""


class InputError(DriftlineError, ValueError):
    """A file or an observation cannot be read."""


class StateError(DriftlineError):
    """Stored state cannot be used, and carrying on would give wrong results."""
