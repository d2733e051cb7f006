"""The configuration of Sphinx, which builds the manual as a site. It needs no network."""

import bayespp

project = "bayespp"
release = bayespp.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # Links to headings then have the same form as on GitHub.

default_role = "literal"  # Docstrings put code between single backticks, as Markdown does.

html_theme = "furo"
html_title = f"bayespp {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
copybutton_selector = "div[class*=highlight-]:not(.highlight-output) > div.highlight > pre"
