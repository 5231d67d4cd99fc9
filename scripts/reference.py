"""Rewrite the generated tables and schemas in docs/ from the declarations: `python scripts/reference.py`.

A table lives between `<!-- generated: NAME -->` and `<!-- end -->`.
"""

import itertools
import re
from pathlib import Path
from typing import get_args

from driftline.cli.reference import Section, describe, describe_settings, example_command
from driftline.cli.schema import Subject, schema_text
from driftline.declare import Rule
from driftline.models import models_by_area
from driftline.runtime.config.plan import DaemonConfig, HttpConfig, PipelineConfig
from driftline.service.metrics import Metrics
from driftline_connectors.kafka.registry import RegistrySettings
from driftline_connectors.kafka.security import SaslSettings, TlsSettings
from driftline_connectors.kafka.settings import KafkaSettings
from driftline_connectors.local.files import LocalSettings

DOCS = Path(__file__).parent.parent / "docs"
SETTINGS = (
    PipelineConfig,
    Rule,
    KafkaSettings,
    TlsSettings,
    SaslSettings,
    RegistrySettings,
    LocalSettings,
    HttpConfig,
    DaemonConfig,
)


def table(section: Section) -> str:
    headings, rows = section
    lines = [headings, ["---"] * len(headings), *((f"`{first}`", *rest) for first, *rest in rows)]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def models() -> str:
    areas = models_by_area()
    contents = (
        f"- {area}: " + ", ".join(f"[`{kind.name}`](#{kind.name})" for kind in kinds)
        for area, kinds in areas.items()
    )
    parts = ["\n".join(contents)]
    for kind in itertools.chain(*areas.values()):
        parts += [f"## {kind.name}", kind.summary, f"```sh\n{example_command(kind)}\n```"]
        parts += map(table, describe(kind))
    return "\n\n".join(parts)


def metrics() -> str:
    rows = [
        (family.name + "_total" * (family.type == "counter"), family.type, family.documentation)
        for family in Metrics().registry.collect()
        if family.name.startswith("driftline_")
    ]
    return table((("Metric", "Type", "Meaning"), rows))


def refreshed(text: str) -> str:
    blocks = {kind.__name__: table(describe_settings(kind, "Setting")) for kind in SETTINGS}
    blocks |= {"models": models(), "metrics": metrics()}
    pattern = r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda match: f"{match[1]}{blocks[match[2]]}\n{match[3]}", text, flags=re.DOTALL)


def schemas() -> dict[Path, str]:
    return {DOCS / "schemas" / f"{of}.json": schema_text(of) for of in get_args(Subject)}


if __name__ == "__main__":
    for path, text in schemas().items():
        path.write_text(text)
    for page in DOCS.rglob("*.md"):
        page.write_text(refreshed(page.read_text()))
