import re
import runpy
from pathlib import Path

import pytest

from driftline.runtime.config import load_config

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

pytestmark = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def test_generated_tables_are_current(page):
    refreshed = runpy.run_path(str(ROOT / "scripts/reference.py"))["refreshed"]
    assert refreshed(page.read_text()) == page.read_text(), "run `python scripts/reference.py`"


def test_links_configs_and_programs_work(page, tmp_path, monkeypatch):
    text = page.read_text()
    monkeypatch.chdir(tmp_path)
    for program, name in re.findall(r"```python\n(# (\w+\.py)\n.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(program)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for config in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        if "[[pipeline]]" in config:
            (tmp_path / "c.toml").write_text(config)
            assert load_config(tmp_path / "c.toml").plans
    for number, program in enumerate(re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
        (path := tmp_path / f"program_{number}.py").write_text(program)
        runpy.run_path(str(path))
