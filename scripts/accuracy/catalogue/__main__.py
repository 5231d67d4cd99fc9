"""Print the table in docs/accuracy.md: `python -m scripts.accuracy.catalogue DATA [MODEL]...`."""

import argparse
import importlib
import pkgutil
from pathlib import Path

from scripts.accuracy import catalogue

TIE = 0.01  # scores this close, in proportion, are not told apart


def verdict(row: catalogue.Row) -> str:
    if abs(row.score - row.baseline_score) <= TIE * abs(row.baseline_score):
        return "ties"
    return "wins" if (row.score > row.baseline_score) == row.higher_is_better else "**loses**"


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(catalogue.__path__) if module.name[0] != "_"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(known)}; unset: all")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(known):
        parser.error(f"there is no study of {', '.join(sorted(unknown))}")
    print("| Model | Data | Measure | Score | Baseline | Its score | |\n" + "| --- " * 7 + "|")
    for name in arguments.models or known:
        for row in importlib.import_module(f"{catalogue.__name__}.{name}").rows(arguments.data):
            scores = f"{row.score:.4g} | {row.baseline} | {row.baseline_score:.4g}"
            print(f"| `{name}` | {row.data} | {row.measure} | {scores} | {verdict(row)} |", flush=True)


if __name__ == "__main__":
    main()
