"""The manual as a site: `sphinx-build -W docs site`."""

import ciflow

project, version = "ciflow", ciflow.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",  # The equations are typeset without a network.
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"  # Docstrings put names in single backticks.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False
napoleon_use_rtype = napoleon_use_param = napoleon_use_keyword = False
smartquotes_action = "D"  # Only dashes: docstrings quote values that readers copy.
highlight_language = "text"

html_theme, html_title = "furo", "ciflow"
html_static_path, html_css_files = ["static"], ["tables.css"]
html_show_copyright = html_show_sourcelink = False


def _without_constructor(app, what, name, thing, options, signature, returned):
    """Users get these from a function, and never make one."""
    made = "Result", "BatchResult", "SecurityReport", "Network", "Nomogram", "PVCurve", "Diagnosis"
    is_made = name.removeprefix("ciflow.") in made or what == "exception"
    return ("", None) if is_made and signature else None


def setup(app):
    app.connect("autodoc-process-signature", _without_constructor)
