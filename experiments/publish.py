"""Writes the studies' latest tables and plots into the manual.

    python -m experiments.publish [runs]

A table there follows a line `<!-- config -->` or `<!-- config: title -->`, and its own header
chooses the columns. A picture named `images/CONFIG.png` is replaced by the run's plot, so no other
may have such a name. A config that has not been run keeps its old figures, and is named.
"""

import argparse
import re
import shutil
from pathlib import Path

_MARKED = re.compile(r"(?m)^(<!-- (\w+)(?:: (.+))? -->\n\n)((?:\|.*\n)+)")


def _cells(table: str) -> list[list[str]]:
    return [line[2:-2].split(" | ") for line in table.splitlines() if line.startswith("|")]


def _filled(old: str, report: str, title: str | None) -> str:
    sections = (
        dict(re.findall(r"(?m)^## (.*)\n\n((?:\|.*\n)+)", report)) if title else {title: report}
    )
    if title not in sections:
        raise ValueError(f"the run has no table {title!r}, but {', '.join(map(repr, sections))}")
    rows, wanted = _cells(sections[title]), _cells(old)[0]
    if missing := [name for name in wanted if name not in rows[0]]:
        raise ValueError(f"the run has no column {missing[0]!r}; is its peer installed?")
    places = [rows[0].index(name) for name in wanted]
    return "".join(f"| {' | '.join(row[i] for i in places)} |\n" for row in rows)


def publish(runs: Path, docs: Path) -> list[str]:
    """Returns the configs that have no run. Nothing is written unless every table can be."""
    names = set()

    def table(match: re.Match[str]) -> str:
        marker, name, title, old = match.groups()
        names.add(name)
        if not (path := runs / name / "table.md").exists():
            return match[0]
        try:
            return marker + _filled(old, path.read_text("utf-8"), title)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    pages = {page: _MARKED.sub(table, page.read_text("utf-8")) for page in docs.glob("*.md")}
    for page, text in pages.items():
        page.write_text(text, "utf-8")
    done = {name for name in names if (runs / name / "table.md").exists()}
    for name in done:
        if (picture := docs / "images" / f"{name}.png").exists():
            shutil.copyfile(runs / name / "plot.png", picture)
    return sorted(names - done)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=Path, nargs="?", default=Path("runs"))
    try:
        for name in publish(parser.parse_args().runs, Path(__file__).parent.parent / "docs"):
            print(f"kept the figures of configs/{name}.toml, which has no run")
    except ValueError as error:
        parser.exit(2, f"{error}\n")
