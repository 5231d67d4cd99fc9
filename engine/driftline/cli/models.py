"""`driftline models`."""

from typing import Annotated

from driftline.cli.options import argument
from driftline.cli.terminal import console


def models(name: Annotated[str | None, argument("[MODEL]", "Describe this one.")] = None) -> None:
    """List the models by area, or describe one's inputs, parameters, outputs and alerts.

    \b
      driftline models
      driftline models glucose
    """
    from rich.padding import Padding
    from rich.text import Text

    from driftline.cli.reference import describe, example_command
    from driftline.models import model_class, model_names, models_by_area

    out = console()
    if name is None:
        width = max(map(len, model_names()))
        for area, kinds in models_by_area().items():
            out.print(area, style="bold")
            for kind in kinds:
                print(f"  {kind.name:{width}}  {kind.summary}")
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
    out.print(f"Try: {example_command(model, name)}", soft_wrap=True)
