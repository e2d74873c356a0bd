import doctest

import weakiv

project = "weakiv"
copyright = "2026, the weakiv developers"
release = weakiv.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
numpydoc_class_members_toctree = False
# A model's results list only what they add to Results.
numpydoc_show_inherited_class_members = {
    f"weakiv.{name}": False
    for name in weakiv.__all__
    if weakiv.Results in getattr(getattr(weakiv, name), "__mro__", ())[1:]
}
plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True
html_theme = "pydata_sphinx_theme"
html_title = "weakiv"
html_show_sourcelink = False
toc_object_entries_show_parents = "hide"
