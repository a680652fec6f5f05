"""From chapters to one HTML file, which holds no script and loads nothing."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
from matplotlib.axes import Axes

from cmm_jax import __version__
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas
from cmm_jax.plots.parts.lettering import NO_FONT
from cmm_jax.results.text.cautions import counted
from cmm_jax.results.text.document import Table, printable

_ABOUT_FONTS = f"{NO_FONT}|Glyph .* missing from|Matplotlib currently does not support"
# Text stays text, for the browser to draw in any script. The salt makes equal fits give equal files.
_STYLE: list[Any] = [
    "default",
    {"svg.fonttype": "none", "svg.hashsalt": "cmm", "font.sans-serif": ["DejaVu Sans", "Arial"]},
]


class Picture(NamedTuple):
    description: str
    svg_base64: str


Part = str | Table | Picture


class Chapter(NamedTuple):
    title: str
    parts: list[Part]


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cmm_jax.report", ""),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(counted=counted, percent=canvas.percent)
    return _harmless(environment.get_template(f"{template}.html.jinja").render(version=__version__, **values))


def as_picture(description: str, draw: Callable[..., Axes], *arguments: Any, **options: Any) -> Picture:
    stream = io.StringIO()
    with matplotlib.style.context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _ABOUT_FONTS)
        figure: Any = draw(*arguments, **options, ax=canvas.offscreen_axes()).figure
        figure.savefig(stream, format="svg", dpi=150, bbox_inches="tight", metadata={"Date": None})
    return Picture(description, base64.b64encode(_harmless(stream.getvalue()).encode()).decode())


def or_reason(make: Callable[..., Part], *arguments: Any) -> Part:
    try:
        return make(*arguments)
    except CmmError as error:
        return f"Left out. {error}"


def _harmless(markup: str) -> str:
    """Labels' control characters are spelled out. In markup a line break is only a space."""
    return "\n".join(map(printable, re.split(r"\r?\n", markup)))
