"""MkDocs hooks that give each example a page, so that links to them work on the site too."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

EXAMPLES = Path(__file__).parent.parent / "examples"


def on_files(files: Files, config: Any) -> Files:
    """A page with each example's source, and its picture if the gallery has one."""
    for example in sorted(EXAMPLES.glob("*.py")):
        page = f"# {example.name}\n\n```python\n{example.read_text('utf-8')}```\n"
        if files.get_file_from_path(picture := f"gallery/{example.stem}.png"):
            page += f"\n![The picture that it draws](../{picture})\n"
        address, unlisted = f"examples/{example.stem}.md", InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, address, content=page, inclusion=unlisted))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links to an example's file at its page."""
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)
