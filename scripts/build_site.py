"""Build the manual as a web site with Zensical: build_site.py [FOLDER], by default site/.

The pages in docs/ are written to be read as plain files. This script adds what they only link to,
which is the demos' code and the API reference. It also renders the maths as MathML, so that the
site loads no script from elsewhere.
"""

import html
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from latex2mathml.converter import convert

import fem_lagrom

ROOT = Path(__file__).resolve().parent.parent
DEMO = re.compile(r"^\[The code\]\(\.\./(demos/\w+\.py)\)\.$", re.MULTILINE)
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def listing(link: re.Match[str]) -> str:
    lines = ["```python", *(ROOT / link[1]).read_text().splitlines(), "```"]
    return f'??? example "The code: {link[1]}"\n\n' + "\n".join(f"    {line}" for line in lines)


def api_entry(name: str) -> str:
    """Of the members of a flow, only `span` is public. The others serve the diagnostics."""
    options = "\n    options:\n      members: [span]\n      inherited_members: [span]"
    return f"::: fem_lagrom.{name}{options if name.endswith('Flow') else ''}"


def completed(page: Path) -> str:
    text = DEMO.sub(listing, page.read_text())
    text = re.sub(r"\[([^]]+)\]\(\.\./([^)]+)\)", r"\1 (`\2` in the repository)", text)
    if page.name == "api.md":
        entries = list(map(api_entry, fem_lagrom.__all__))
        text += "\n\n".join(["\n## Reference", *entries, "::: forms", "::: meshes.builders"])
    return text


def as_mathml(found: re.Match[str]) -> str:
    return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


def build(target: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(ROOT / "mkdocs.yml", folder)
        for page in shutil.copytree(ROOT / "docs", folder / "docs").glob("*.md"):
            page.write_text(completed(page))
        command = [sys.executable, "-m", "zensical", "build", "--strict"]
        if subprocess.call(command, cwd=folder):
            sys.exit("The site could not be built.")
        for page in (folder / "site").glob("*.html"):
            page.write_text(MATHS.sub(as_mathml, page.read_text()))
        shutil.copytree(folder / "site", target, dirs_exist_ok=True)
    print(f"Open {target / 'index.html'}")


if __name__ == "__main__":
    build(Path(sys.argv[1] if sys.argv[1:] else "site"))
