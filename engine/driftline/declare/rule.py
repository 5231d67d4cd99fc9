"""An alert rule: a threshold on one output, with the delays that stop it flapping."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from driftline.settings import Settings, given_settings, parse_duration, setting


def _count_or_duration(value: object) -> int | timedelta:
    if isinstance(value, int) and not isinstance(value, bool):
        if not 0 <= value < 2**31:
            raise ValueError("should be a number of observations from 0 up, or a duration")
        return value
    return parse_duration(value)


Wait = Annotated[int | timedelta, PlainValidator(_count_or_duration)]


class Rule(Settings):
    output: str = setting(..., "The output to watch.")
    above: float | None = setting(None, "Raise when the output is above this.")
    below: float | None = setting(None, "Raise when the output is below this.")
    within: Wait | None = setting(
        None, "Watch the forecast path, this many steps or this long ahead, in place of the output now."
    )
    probability: float = setting(
        0.5, "With `within`: how probable it must be, at some step, that the threshold is passed.", gt=0, lt=1
    )
    clear: float | None = setting(None, "Clear when the output is back to this. Unset: the threshold.")
    min_duration: Wait = setting(
        0, "Raise only once the breach has lasted this many observations, or this long."
    )
    cooldown: Wait = setting(0, "After clearing, stay quiet for this many observations, or this long.")
    severity: Literal["info", "warning", "critical"] = setting("warning", "Copied to the alert.")
    warmup: int | None = setting(None, "Scored observations a key needs first. Unset: the model's.", ge=0)
    message: str = setting(
        "", "The opening words of the alert's message; or all of it, if it quotes an included {output}."
    )
    include: tuple[str, ...] = setting((), "More outputs to copy into the alert.")
    enabled: bool = setting(True, "False turns the rule off.")

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise ValueError("set exactly one of 'above' and 'below'")
        if self.direction * (self.clear_threshold - self.threshold) > 0:
            side = "above" if self.direction > 0 else "below"
            raise ValueError(f"'clear' ({self.clear}) must not be {side} the threshold ({self.threshold})")
        if self.within is None and "probability" in self.model_fields_set:
            raise ValueError("'probability' needs 'within', the time to look ahead")
        if self.within is not None and not self.within:
            raise ValueError("'within' should be longer than zero")
        return self

    @property
    def direction(self) -> int:
        return 1 if self.above is not None else -1

    @property
    def threshold(self) -> float:
        return next(bound for bound in (self.above, self.below) if bound is not None)

    @property
    def clear_threshold(self) -> float:
        return self.threshold if self.clear is None else self.clear

    def overridden(self, changes: Mapping[str, Any], where: str) -> "Rule":
        """This rule with a user's changes. A moved threshold takes `clear` along, in proportion."""
        kept = given_settings(self)
        if changes.get("output", self.output) != self.output:
            kept = {name: kept[name] for name in kept.keys() - {"above", "below", "clear"}}
        elif "above" in changes or "below" in changes:
            moved = changes.get("above" if self.direction > 0 else "below")
            kept |= {"above": None, "below": None, "clear": None}
            if self.clear is not None and isinstance(moved, int | float) and moved * self.threshold > 0:
                kept["clear"] = self.clear * moved / self.threshold
        return Rule.parse(kept | dict(changes), where)


OUTLIER = Rule(output="surprise", above=4, clear=3, message="Outlier")
