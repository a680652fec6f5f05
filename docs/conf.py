"""The site. Its source is the repository's root, so that the pages' own links work in both places."""

from sphinx.application import Sphinx

from cmm_jax import __version__

project, release = "cmm_jax", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks, most of which need the public data sets
default_role = "code"
smartquotes = False  # it would spoil the options and flags that docstrings quote
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_title = f"cmm_jax {release}"
html_show_copyright = html_copy_source = False
html_theme_options = {
    "use_download_button": False,
    "footer_content_items": [],
    "navbar_persistent": [],  # or the search box is shown twice
    "show_toc_level": 2,
}
html_static_path = html_css_files = ["site.css"]
myst_update_mathjax = False  # no page has TeX, so none need fetch a script

CONTENTS = {
    "Start": "tutorial glossary migrating",
    "Fitting": "data results ordered continuous study tables plots",
    "The posterior": "bayesian priors using-draws numpyro",
    "Running": "command batch",
    "Reference": "api format model validation performance development",
    "Notebooks": "first_analysis bayesian_workflow election numpyro seabirds acute",
}


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README gets its tables of contents here, since a repository would show them as code."""
    if name == root_doc:
        for title, names in CONTENTS.items():
            folder = "notebooks" if title == "Notebooks" else "docs"
            pages = [f"{folder}/{page}" for page in names.split()]
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", *pages, "```\n"])


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
