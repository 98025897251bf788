"""MkDocs hooks. They add what the plain pages only link to, and render maths with no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

import fem_lagrom

_ROOT = Path(__file__).parent.parent
_DEMO = re.compile(r"^\[The code\]\(\.\./(demos/\w+\.py)\)\.$", re.MULTILINE)
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _listing(link: re.Match[str]) -> str:
    lines = ["```python", *(_ROOT / link[1]).read_text().splitlines(), "```"]
    return f'??? example "The code: {link[1]}"\n\n' + "\n".join(f"    {line}" for line in lines)


def on_page_markdown(markdown: str, page: Any, **unused: Any) -> str:
    markdown = _DEMO.sub(_listing, markdown)
    markdown = re.sub(r"\[([^]]+)\]\(\.\./([^)]+)\)", r"\1 (`\2` in the repository)", markdown)
    if page.file.src_uri == "api.md":
        entries = [f"::: fem_lagrom.{name}" for name in fem_lagrom.__all__]
        markdown += "\n\n".join(["\n## Reference", *entries, "::: forms", "::: meshes.builders"])
    return markdown


def on_page_content(content: str, **unused: Any) -> str:
    def rendered(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _MATHS.sub(rendered, content)
