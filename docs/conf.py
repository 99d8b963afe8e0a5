"""The site's settings. `make docs` builds it."""

import sys
from pathlib import Path

import qjax

sys.path.insert(0, str(Path(__file__).with_name("tools")))

project, release, copyright = "qjax", qjax.__version__, "The qjax contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "site_parts"]
html_theme, html_title, html_show_sourcelink = "furo", "qjax", False
html_static_path, html_css_files = ["tools/static"], ["site.css"]
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # which would turn the dashes of an option into one

default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True, "inherited-members": "tuple, int, BaseException, Exception"}
add_module_names = False  # the classes of results live in private modules
napoleon_use_param = False  # which would repeat a description that several names share
napoleon_custom_sections = [("Attributes", "params_style")]
