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
    from rich.padding import Padding
    from rich.text import Text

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
        out.print(f"\n{headings[0]}s", style="bold")
        for first, *details, last in rows:
            known = (
                f"{heading.lower()}: {detail}"
                for heading, detail in zip(headings[1:], details, strict=False)
                if detail
            )
            out.print(Text.assemble("  ", (first, "cyan"), "  ", ("; ".join(known), "dim")))
            out.print(Padding(last, (0, 0, 0, 6), expand=False))
    out.print()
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
