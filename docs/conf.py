"""Settings for Sphinx. `scripts/docs` builds the site."""

import torch_coupled_hmc

project = "torch_coupled_hmc"
release = torch_coupled_hmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"

# Links name headings as GitHub does, so that the pages can be read there too.
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
