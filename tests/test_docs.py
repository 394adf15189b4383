import re
import shutil
from pathlib import Path

import pytest

import jaxgeom as jg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_runs_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\(([\w./]+)[#)]", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


def test_the_api_page_lists_every_public_name():
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "paper.md"))
    for module in (jg, jg.io, jg.paper, jg.streaming):
        assert [name for name in module.__all__ if name not in text] == []
