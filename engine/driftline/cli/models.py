"""`driftline models` and `driftline simulate`."""

import itertools
from typing import Annotated

import typer

from driftline.cli import options
from driftline.cli.terminal import console, writing


def models(
    name: Annotated[str | None, typer.Argument(metavar="[MODEL]", help="Describe this one.")] = None,
) -> None:
    """List the models, or describe one's inputs, parameters, outputs and alerts."""
    from rich import box
    from rich.table import Table

    from driftline.cli.reference import describe, example_command
    from driftline.models import model_class, model_names

    out = console()
    if name is None:
        names = model_names()
        for each in names:
            print(f"{each:{max(map(len, names))}}  {model_class(each).summary}")
        return
    model = model_class(name)
    out.print(f"{name}: {model.summary}", style="bold")
    for headings, rows in describe(model):
        table = Table(*headings, box=box.SIMPLE_HEAD)
        for column in table.columns:
            column.overflow = "fold"
        for row in rows:
            table.add_row(*row)
        out.print(table)
    out.print(f"Try: {example_command(model)}", soft_wrap=True)


def simulate(
    model: options.ModelName,
    parameters: options.Set = None,
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="Observations per key.")] = 1000,
    keys: Annotated[int, typer.Option(min=1, metavar="N", help="How many keys.")] = 1,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same feed.")] = 0,
    output: options.Output = None,
) -> None:
    """Write a feed simulated from a model, as JSON Lines.

    \b
      driftline simulate volatility --keys 3 | driftline filter volatility -
    """
    from driftline.formats.encode import json_lines
    from driftline.models import create_model
    from driftline.offline.simulate import simulated_messages

    chosen = create_model(model, options.typed_pairs("--set", parameters))
    messages = simulated_messages(chosen, [f"simulated-{i + 1}" for i in range(keys)], steps, seed)
    with writing(output) as file:
        while batch := list(itertools.islice(messages, 4096)):
            file.write(json_lines(batch))
