"""Sphinx's settings. `sphinx-build -W docs outputs/site` builds the site."""

from importlib import metadata

project, release = "cfpt", metadata.version("cfpt")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "cfpt"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_theme_options = {"announcement": "Research software. Do not use it to treat patients."}

myst_heading_anchors = 4
# With -W, a link to a page, heading or documented name that does not exist fails the build.
nitpicky = True
# These are the types of some attributes: internal classes, and arrays with their shapes.
nitpick_ignore_regex = [("py:class", r"cfpt\.policies\..*|jax(lib|typing)\..*|'[a-z ]*'")]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
