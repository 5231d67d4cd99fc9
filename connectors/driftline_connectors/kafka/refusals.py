"""Failures that waiting alone will not cure, in words that name the cause."""

from aiokafka import errors

RESOURCES = {
    errors.TopicAuthorizationFailedError: "the topic",
    errors.GroupAuthorizationFailedError: "the group",
    errors.TransactionalIdAuthorizationFailed: "the transactional id",
    errors.ClusterAuthorizationFailedError: "the cluster",
}


class RefusedError(errors.KafkaError):
    """No secure connection or no login. Its text is Driftline's own, and holds no secret."""

    def __str__(self) -> str:
        return str(self.args[0])


def denial(error: BaseException | None) -> str | None:
    """What access was denied to, if that is behind `error`."""
    while error is not None:
        if resource := RESOURCES.get(type(error)):
            named = error.args[0] if error.args else ()
            names = ", ".join(map(repr, [named] if isinstance(named, str) else sorted(named)))
            return (
                f"access to {f'{resource} {names}'.strip()} is denied; grant the rights in docs/security.md"
            )
        error = error.__cause__
    return None
