"""MkDocs' hooks, which let the pages stay plain Markdown.

They add the README, the examples and the docstrings, and turn formulas into MathML, which a browser
draws without a script.
"""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    for path in ROOT.glob("examples/*.py"):
        code = path.read_text("utf-8")
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{code}```\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    def docstrings(match: re.Match[str]) -> str:
        return "".join(f"::: jaxgeom.{name}\n\n" for name in match[1].split())

    markdown = re.sub(r"(?s)<!-- docstrings: (.*?) -->", docstrings, markdown)
    return re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    def drawn(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(drawn, page_html)
