"""Builds the site with Zensical, from Markdown that is written to be read in the repository too.

    python .ci/build_site.py [FOLDER]

It adds the README, the notebooks, each recipe's script and a page for each public name.
"""

import html
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml
from latex2mathml.converter import convert

import gcp_jax

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS = {f"notebooks/{path.stem}.md": path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
REFERENCE = {f"reference/{name}.md": name for name in gcp_jax.__all__}
# In a list of members or of fields, these need not have docstrings.
WITH_ALL_MEMBERS = {"Phase", "Status", "problems"}
STYLE = """
.md-grid { max-width: 72rem }
.md-typeset pre > code { white-space: pre-wrap }
.md-typeset td code { word-break: normal }
"""


def _notebook(path: Path) -> str:
    parts = []
    for cell in json.loads(path.read_text())["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                parts.append(f'<img alt="" src="data:image/png;base64,{data["image/png"]}">')
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    return "\n\n".join(parts).replace("](../docs/", "](../")


def _pages() -> dict[str, str]:
    pages = {"index.md": (ROOT / "README.md").read_text().replace("](docs/", "](")}
    for path in (ROOT / "docs").rglob("*.md"):
        text, script = path.read_text(), path.with_suffix(".py")
        text = re.sub(r"\]\(\.\./([./]*notebooks/\w+)\.ipynb\)", r"](\1.md)", text)
        text = text.replace("](../README.md", "](index.md")
        text += f"\n```python\n{script.read_text()}```\n" if script.exists() else ""
        pages[str(path.relative_to(ROOT / "docs"))] = text
    pages |= {page: _notebook(path) for page, path in NOTEBOOKS.items()}
    for page, name in REFERENCE.items():
        shows_all = name in WITH_ALL_MEMBERS
        pages[page] = f"::: gcp_jax.{name}\n    options: {{show_if_no_docstring: {shows_all}}}"
    return pages | {"wide.css": STYLE}


def _finished(page: str) -> str:
    """Mathematics becomes MathML, which browsers show without a script from elsewhere."""

    def rendered(match: re.Match) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(r"\bDEFAULT\b", "Options()", re.sub(pattern, rendered, page, flags=re.DOTALL))


def main(site: Path) -> None:
    config = yaml.safe_load((ROOT / ".ci" / "site.yml").read_text())
    sections = {title: pages for entry in config["nav"] for title, pages in entry.items()}
    sections["Notebooks"] += NOTEBOOKS
    sections["Reference"] += [{name: page} for page, name in REFERENCE.items()]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(ROOT / "docs", folder / "docs")
        shutil.copytree(ROOT / "gcp_jax", folder / "gcp_jax")
        for extra in ("LICENSE", "CITATION.cff"):
            shutil.copy(ROOT / extra, folder / "docs")
        for page, text in _pages().items():
            (folder / "docs" / page).parent.mkdir(exist_ok=True)
            (folder / "docs" / page).write_text(text)
        (folder / "mkdocs.yml").write_text(yaml.safe_dump(config))
        subprocess.run(
            [sys.executable, "-m", "zensical", "build", "--strict"], cwd=name, check=True
        )
        for path in (folder / "site").rglob("*.html"):
            path.write_text(_finished(path.read_text()))
        shutil.copytree(folder / "site", site, dirs_exist_ok=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "site")
