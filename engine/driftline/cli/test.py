"""`driftline test`."""

import typer

from driftline.cli import options


def test(model: options.ModelName, parameters: options.Set = None) -> None:
    """Check a model on its own simulator: restarts, bad feeds, calibration and skill.

    Without --set, each of the model's examples is checked.

    \b
      driftline test level --set obs_var=4
    """
    from driftline.models import create_model, model_class
    from driftline.testing import CHECKS

    given, failed = options.typed_pairs("--set", parameters), False
    for settings in [given] if given else model_class(model).examples:
        chosen = create_model(model, settings)
        print(chosen.name, *(f"{name}={value}" for name, value in settings.items()))
        for name, check in CHECKS.items():
            try:
                line = f"skipped {name}: {why}" if (why := check(chosen)) else f"ok      {name}"
            except AssertionError as error:
                line, failed = f"FAILED  {name}: {error}", True
            print(f"  {line}", flush=True)
    raise typer.Exit(failed)
