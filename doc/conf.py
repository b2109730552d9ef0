"""Builds the manual as a site: sphinx-build -W doc build/site."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_site"))

from triqs_heom import __version__ as release

project = "triqs_heom"
extensions = ["myst_parser", "sphinx.ext.autodoc", "docstrings", "formulas", "pages"]

myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

smartquotes_action = "D"  # only dashes, since docstrings quote strings of Python
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"triqs_heom {release}"
html_math_renderer = "mathml"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_domain_indices = html_show_copyright = html_copy_source = False
