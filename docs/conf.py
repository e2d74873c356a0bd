import doctest

import weakiv

project = "weakiv"
copyright = "2026, the weakiv developers"
release = weakiv.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "member-order": "bysource"}
doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
numpydoc_show_class_members = False
plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True
html_theme_options = {
    "page_width": "1100px",
    "description": "Inference with weak instruments",
}
