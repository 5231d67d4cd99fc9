"""The checks that every model should pass, on its own simulator. They need no test framework.

check_model(Counts())

@pytest.mark.parametrize("check", CHECKS)
def test_counts(check):
    check_model(Counts(), check)
"""

from driftline.declare import Model
from driftline.errors import ConfigError
from driftline.models import create_model
from driftline.settings import suggest
from driftline.testing import accuracy, contract, paths, robustness

__all__ = ["CHECKS", "check_model"]

# Each takes a model and raises AssertionError. It returns the reason if it has nothing to judge.
CHECKS = {
    check.__name__: check for check in (*contract.CHECKS, *accuracy.CHECKS, paths.paths, *robustness.CHECKS)
}


def check_model(model: Model | str, *names: str) -> None:
    """Run the named checks, or all. Raises AssertionError, with a line for each that failed."""
    model, failures = create_model(model, {}) if isinstance(model, str) else model, []
    for name in names or CHECKS:
        if name not in CHECKS:
            raise ConfigError(f"there is no check {name!r}; {suggest(name, list(CHECKS))}")
        try:
            CHECKS[name](model)
        except AssertionError as error:
            failures.append(f"{model.name} fails {name}: {error}")
    if failures:
        raise AssertionError("\n".join(failures))
