"""A MkDocs hook that shows each tutorial notebook, with its stored outputs, as a page.

Links are written to work in the repository, and are turned here into links within the site.
"""

import base64
import re
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

TUTORIALS = Path(__file__).parents[1] / "tutorials"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each notebook, and a file for each of its plots."""
    for path in sorted(TUTORIALS.glob("*.ipynb")):
        parts = []
        for cell in nbformat.read(path, as_version=4).cells:
            if cell.cell_type == "markdown":
                parts.append(cell.source.replace("](../docs/", "](../"))
                continue
            parts.append(f"```python\n{cell.source}\n```")
            for output in cell.outputs:
                data = output.get("data", {"text/plain": output.get("text")})
                if "image/png" in data:
                    name = f"{path.stem}_{len(parts)}.png"
                    picture = base64.b64decode(data["image/png"])
                    files.append(File.generated(config, f"tutorials/{name}", content=picture))
                    parts.append(f"![The plot that the code above draws]({name})")
                else:
                    parts.append(f"```text\n{data['text/plain'].rstrip()}\n```")
        page = "\n\n".join(parts)
        files.append(File.generated(config, f"tutorials/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point links to a notebook at its page."""
    return re.sub(r"\]\((?:\.\./(tutorials/))?(\w+)\.ipynb\)", r"](\1\2.md)", markdown)
