"""Labels in other scripts get an installed font, or advice on which to install."""

import io
import warnings

import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

from cmm_jax import CmmWarning
from cmm_jax.plots.parts import lettering


@pytest.fixture(autouse=True)
def fonts_listed_before_any_was_installed(monkeypatch):
    own = [entry for entry in font_manager.fontManager.ttflist if "mpl-data" in entry.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    lettering._families_with.cache_clear()
    yield
    lettering._families_with.cache_clear()


def test_a_font_installed_after_matplotlib_made_its_list_is_used():
    fonts = (path for path in font_manager.findSystemFonts() if "emoji" not in path.lower())
    if not any(FT2Font(path).get_char_index(ord("満")) for path in fonts):
        pytest.skip("needs a Japanese font, such as fonts-ipafont-gothic")
    figure = Figure()
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of every box that it draws
        style = lettering.as_written(["とても満足"])
        figure.text(0, 0, "とても満足", **style)
        figure.savefig(io.BytesIO())
    assert len(style["fontfamily"]) > 1


def test_without_a_font_one_is_named(monkeypatch):
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    with pytest.warns(CmmWarning, match="CJK characters.*fonts-noto-cjk"):
        lettering.as_written(["満足"])
