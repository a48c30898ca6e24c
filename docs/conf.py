"""Sphinx settings."""

import fcqr

project = "fcqr"
author = "the fcqr developers"
copyright = f"2026, {author}"
release = fcqr.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "myst_nb"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

# The notebooks are stored with their output; `make examples` runs them.
nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]

html_theme = "furo"
html_title = f"fcqr {release}"
html_static_path = ["_static"]
html_css_files = ["notebooks.css"]
