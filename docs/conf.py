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
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_title = f"cmm_jax {release}"
html_show_copyright = html_copy_source = False
html_theme_options = {"use_download_button": False, "footer_content_items": []}

CONTENTS = {
    "Start": "tutorial glossary migrating",
    "Fitting": "data results ordered continuous study tables plots",
    "The posterior": "bayesian priors using-draws numpyro",
    "Running": "command batch",
    "Reference": "api format model validation performance development",
}


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README gets its tables of contents here, since a repository would show them as code."""
    if name == root_doc:
        parts = {title: [f"docs/{page}" for page in pages.split()] for title, pages in CONTENTS.items()}
        for title, pages in (parts | {"Notebooks": ["notebooks/*"]}).items():
            source[0] += "\n".join(
                ["\n```{toctree}", ":hidden:", ":glob:", f":caption: {title}", *pages, "```\n"]
            )


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
