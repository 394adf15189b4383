import doctest
import inspect
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxgeom as jg

ROOT = Path(__file__).parent.parent
MANUAL = sorted(ROOT.glob("docs/*.md"))
PAGES = [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_runs_and_links_lead_somewhere(page, tmp_path, monkeypatch, capsys, request):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], anchor
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    if page.stem == "tutorial-training":  # optax's Adam mixes dtypes
        request.getfixturevalue("usual_promotion")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    if page.stem.startswith("tutorial"):
        shown = "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL))
        assert capsys.readouterr().out == shown


FUNCTIONS = {
    f"{module.__name__}.{name}": value
    for module in (jg, jg.io, jg.paper, jg.streaming, jg.sklearn)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name)) or name == "SVDD"
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_docstring_has_an_example_that_runs(name, monkeypatch, usual_promotion):
    monkeypatch.chdir(ROOT)
    function = FUNCTIONS[name]
    names = {"jax": jax, "jaxgeom": jg, "np": np, function.__name__: function}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), names, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_docstring_has_its_sections_and_names_each_argument(name):
    function = FUNCTIONS[name]
    text = inspect.getdoc(function)
    assert "\nExamples:\n" in text and ("\nReturns:\n" in text or inspect.isclass(function))
    described = re.findall(r"(?m)^  (\w+): ", text.partition("\nArgs:\n")[2].partition("\n\n")[0])
    assert sorted(described) == sorted(inspect.signature(function).parameters)


def test_the_readme_shows_what_it_prints(capsys, usual_promotion):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL))
    exec(code, {})
    shown, printed = re.findall(r"print\(.*  # (.*)", code), capsys.readouterr().out.splitlines()
    assert printed and all(a.startswith(b) for a, b in zip(shown, printed, strict=True))


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    listed = " ".join(re.findall(r"<!-- docstrings: (.*?) -->", text, re.DOTALL)).split()
    public = [
        f"{module.__name__}.{name}".removeprefix("jaxgeom.")
        for module in (jg, jg.io, jg.paper, jg.sklearn, jg.streaming)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    ]
    assert sorted(listed) == sorted(public)


def test_the_readmes_figures_are_among_the_benchmarks():
    readme, benchmarks = (
        path.read_text("utf-8") for path in (PAGES[0], ROOT / "docs/benchmarks.md")
    )
    rows = re.findall(r"(?m)^\| (.*) \|$", readme.partition("## Speed")[2].partition("\n## ")[0])
    published = [set(row.split(" | ")) for row in re.findall(r"(?m)^\| (.*) \|$", benchmarks)]
    assert len(rows) > 4
    for row in rows[2:]:
        assert any(set(row.split(" | ")) <= cells for cells in published), row
