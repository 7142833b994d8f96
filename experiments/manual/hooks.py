"""MkDocs hooks. They typeset the mathematics when the manual is built, and make a notebook of each tutorial."""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

TUTORIALS = ("fair-division", "learning", "tax-reform", "comparing-rules", "learning-steps")
_EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def notebook(markdown: str) -> dict[str, Any]:
    """Turn a page into a notebook, with a cell for each example and its output, and for each stretch of text."""
    cells, parts = [], _EXAMPLE.split(markdown)
    for text, code, output in zip(parts[::3], [*parts[1::3], None], [*parts[2::3], None], strict=True):
        # A notebook is saved by itself, so the page's pictures and its links to other pages would lead nowhere.
        text = re.sub(r"\[([^]]*)\]\([\w-]*(?:\.md|#)[^)]*\)", r"\1", re.sub(r"!\[[^]]*\]\([^)]*\)", "", text)).strip()
        if text:
            cells.append({"cell_type": "markdown", "metadata": {}, "source": text})
        if code:
            shown = [{"output_type": "stream", "name": "stdout", "text": output}] if output else []
            cells.append(
                {
                    "cell_type": "code",
                    "metadata": {},
                    "source": code.rstrip(),
                    "execution_count": None,
                    "outputs": shown,
                }
            )
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {"nbformat": 4, "nbformat_minor": 4, "metadata": {"kernelspec": kernel}, "cells": cells}


def on_files(files: Any, config: Any) -> None:
    for name in TUTORIALS:
        cells = notebook(Path(config.docs_dir, f"{name}.md").read_text("utf-8"))
        files.append(File.generated(config, f"notebooks/{name}.ipynb", content=json.dumps(cells, indent=1)))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.name not in TUTORIALS:
        return markdown
    title, rest = markdown.split("\n", 1)
    return f"{title}\n\nYou can also [download this page as a notebook](notebooks/{page.file.name}.ipynb).\n{rest}"


def on_page_content(content: str, **_: Any) -> str:
    """Browsers show MathML themselves, so the built manual needs no script and no network."""

    def typeset(found: re.Match[str]) -> str:
        formula = convert(html.unescape(found[2]), display="inline" if found[1] == "span" else "block")
        return f'<{found[1]} class="arithmatex">{formula}</{found[1]}>'

    return _MATHEMATICS.sub(typeset, content)
