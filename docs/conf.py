"""The configuration of Sphinx, which builds the manual as a site. It needs no network."""

import sys
from pathlib import Path

import bayespp

sys.path.insert(0, str(Path(__file__).parent))  # The last two extensions are in this folder.

project = "bayespp"
release = bayespp.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
    "command_reference",
    "public_api",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # Links to headings then have the same form as on GitHub.

default_role = "literal"  # Docstrings put code between single backticks, as Markdown does.
autodoc_typehints = "none"  # The docstrings say in words what each argument accepts.
autodoc_member_order = "bysource"
napoleon_numpy_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # They look like arguments.
napoleon_attr_annotations = False  # The annotations would show the paths of internal modules.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"bayespp {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
copybutton_selector = "div[class*=highlight-]:not(.highlight-output) > div.highlight > pre"
