"""The findings for a terminal."""

import textwrap

from fusiontorch._report.findings import Findings
from fusiontorch._support.words import cells

_WIDTH, _MOST_LINES = 88, 40


def as_text(found: Findings) -> str:
    """The sentences and the tables."""
    blocks = ["\n".join(textwrap.fill(sentence, _WIDTH) for sentence in found.sentences)]
    blocks += [f"Try this next:\n{found.next_command}"] * bool(found.next_command)
    for title, table, caption in found.sections:
        lines = [title, cells(table.iloc[:_MOST_LINES]).to_string(index=False)]
        if len(table) > _MOST_LINES:
            lines.append(f"... and {len(table) - _MOST_LINES:,} more, which --out writes.")
        blocks.append("\n".join([*lines, textwrap.fill(caption, _WIDTH)]).rstrip())
    return "\n\n".join(blocks)
