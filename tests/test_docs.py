import re
import runpy
from pathlib import Path

import pytest

from driftline.models import model_names
from driftline.runtime.config.plan import load_config
from driftline_connectors.kafka.broker import missing_tools
from support.manual import Reader, blocks, commands

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if "<!-- generated" in page.read_text()], ids=str)
def test_generated_tables_are_current(page):
    refreshed = runpy.run_path(str(ROOT / "scripts/reference.py"))["refreshed"]
    assert refreshed(page.read_text()) == page.read_text(), "run `python scripts/reference.py`"


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists() and (not anchor or anchor in anchors(linked)), (target, anchor)


def test_the_guide_to_choosing_names_every_model():
    text = (ROOT / "docs/choosing.md").read_text()
    assert [name for name in model_names() if f"[`{name}`]" not in text] == []


@every_page
def test_configs_programs_and_commands_work(page, tmp_path, monkeypatch, request, capsys):
    monkeypatch.chdir(tmp_path)
    assert not re.search(r"^    (driftline|curl) ", page.read_text(), re.MULTILINE), "use an sh block"
    with Reader(page.read_text()) as reader:
        reader.save_files()
        for number, program in enumerate(blocks(reader.text, "python")):
            (path := tmp_path / f"program_{number}.py").write_text(program)
            runpy.run_path(str(path))
        for command in commands(reader.text):
            if command.startswith("driftline kafka") and missing_tools():
                request.getfixturevalue("broker")  # which skips or fails
            printed = reader.type(command)
            assert printed or not re.match(r"driftline tail |.* -$", command), command
            assert "rejected" not in capsys.readouterr().err, command
        for config in blocks(reader.text, "toml"):
            if "[[pipeline]]" in config:
                Path("c.toml").write_text(config)
                assert load_config(Path("c.toml")).plans
