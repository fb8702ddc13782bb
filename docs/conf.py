"""Settings for the manual's site. CONTRIBUTING.md has the command that builds it."""

import re

import jaxresample

project = html_title = "jaxresample"
release = jaxresample.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["site.css"]
smartquotes = False  # A docstring's "raise" is a Python string, and must paste as one.
html_show_copyright = html_show_sourcelink = False

myst_heading_anchors = 3
default_role = "py:obj"  # A name in single backquotes links to its page.
autodoc_typehints = "none"  # The docstrings say what an argument may be.
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autosummary_ignore_module_all = False
napoleon_google_docstring = napoleon_use_rtype = napoleon_attr_annotations = False
napoleon_use_param = False  # Arguments that share a description then show it once.
napoleon_custom_sections = [("Attributes", "params_style")]


def _without_private_arguments(app, what, name, value, options, signature, returns):
    """Users never construct a result."""
    return ("", returns) if signature and signature.startswith("(_") else None


def _keep_figures_whole(app, name, source):
    """Keep a figure on one line with its unit or its error, in a table's narrow columns."""
    source[0] = re.sub(r"(?<=\d) (?=(m?s|ns|MiB) \||± )|(?<=\d ±) ", "\xa0", source[0])


def _link_to_docstrings(app, name, source):
    """In the repository such a link leads to the list of names, and here to the name itself."""
    source[0] = source[0].replace("](reference.md#jaxresample.", "](#jaxresample.")


def setup(app):
    app.connect("source-read", _link_to_docstrings)
    app.connect("source-read", _keep_figures_whole)
    app.connect("autodoc-process-signature", _without_private_arguments)
