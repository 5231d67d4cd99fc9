"""Every registered model, with each of its example parameter sets."""

from driftline.models import model_class, model_names
from driftline.testing.feeds import outputs_of, rows_of, simulate

__all__ = ["EXAMPLES", "outputs_of", "rows_of", "simulated_table"]

EXAMPLES = {
    f"{name}-{number}": model_class(name).parse(parameters)
    for name in model_names()
    for number, parameters in enumerate(model_class(name).examples)
}


def simulated_table(model, keys, steps, seed=0):
    """Columns in time order, with the keys interleaved."""
    return simulate(model, keys, steps, seed)[0]
