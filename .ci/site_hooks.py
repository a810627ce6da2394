"""Makes the site from Markdown that is written to be read in the repository too."""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import gcp_jax

ROOT = Path(__file__).parent.parent
NOTEBOOKS = {f"notebooks/{path.stem}.md": path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
REFERENCE = {f"reference/{name}.md": name for name in gcp_jax.__all__}
# In a list of members or of fields, these need not have docstrings.
WITH_ALL_MEMBERS = {"Phase", "Status", "problems"}
STYLE = ".md-grid { max-width: 72rem } .md-typeset pre > code { white-space: pre-wrap }"


def on_config(config: Any) -> None:
    sections = {title: pages for entry in config.nav for title, pages in entry.items()}
    sections["Notebooks"] += NOTEBOOKS
    sections["Reference"] += [{name: page} for page, name in REFERENCE.items()]


def on_files(files: Any, config: Any) -> None:
    pages = {"index.md": (ROOT / "README.md").read_text().replace("](docs/", "](")}
    pages |= {page: _notebook(path) for page, path in NOTEBOOKS.items()}
    for page, name in REFERENCE.items():
        shows_all = name in WITH_ALL_MEMBERS
        pages[page] = f"::: gcp_jax.{name}\n    options: {{show_if_no_docstring: {shows_all}}}"
    pages |= {name: (ROOT / name).read_text() for name in ("LICENSE", "CITATION.cff")}
    pages["wide.css"] = STYLE
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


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


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links to notebooks lead to their pages, and a recipe's page ends with its script."""
    markdown = re.sub(r"\]\(\.\./([./]*notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
    script = (ROOT / "docs" / page.file.src_uri).with_suffix(".py")
    return markdown + (f"\n```python\n{script.read_text()}```\n" if script.exists() else "")


def on_page_content(content: str, **_: Any) -> str:
    """Mathematics becomes MathML, which browsers show without a script from elsewhere."""

    def rendered(match: re.Match) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    content = content.replace("_DEFAULT", "Options()")
    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, rendered, content, flags=re.DOTALL)
