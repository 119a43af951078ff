"""The findings as one HTML file, which needs nothing else."""

import base64
import io
import warnings
from importlib import resources

import jinja2
import matplotlib
from matplotlib.figure import Figure

from fusiontorch._report.findings import Findings, Picture
from fusiontorch._support.words import cells

_MOST_MARKS = 300  # beyond which a layer is smaller as pixels
_NAME_COLUMNS = ("response", "term", "column", "candidates", "set apart by")


def as_html(found: Findings, source: str, command: str, version: str) -> str:
    """`source` is the name of the user's file, and `command` gives the result again."""
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(
        found=found,
        cells=cells,
        name_columns=_NAME_COLUMNS,
        pictures=[(picture.caption, _drawn(picture)) for picture in found.pictures],
        source=source,
        command=command,
        version=version,
    )


def _drawn(picture: Picture) -> str:
    """As SVG in base 64. Its text is left to the browser, which has fonts for every script."""
    style = {"svg.fonttype": "none", "svg.hashsalt": "", "text.usetex": False, "font.size": 11}
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|constrained_layout|Creating")
        figure = Figure(figsize=(5.2, 3.9), layout="constrained")
        picture.draw(ax=(ax := figure.subplots()))
        for layer in ax.collections:
            marks = max(len(layer.get_offsets()), 5 * len(layer.get_paths()))  # type: ignore[arg-type]
            layer.set_rasterized(marks > _MOST_MARKS)
        figure.savefig(stream := io.BytesIO(), format="svg", dpi=180, metadata={"Date": None})
    return base64.b64encode(stream.getvalue()).decode()
