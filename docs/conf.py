"""Sphinx's settings. The site builds, and shows its formulas, without a network."""

import sys
from pathlib import Path

import ddesolve

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "ddesolve"
copyright = "the ddesolve developers"
release = ddesolve.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "svg_math",
]
default_role = "py:obj"
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]

autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
}

html_theme = "pydata_sphinx_theme"
html_title = "ddesolve"
html_math_renderer = "svg_math"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 4}
