"""Sphinx settings. Build with: sphinx-build -W doc doc/_build"""

import inspect
import os
import warnings

import skfda_eeg

project = "skfda-eeg"
copyright = "The skfda-eeg developers"
release = skfda_eeg.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "literal"
html_theme = "furo"
html_title = "skfda-eeg"

autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": ["../tutorials", "../examples"],
    "gallery_dirs": ["tutorials", "gallery"],
    "filename_pattern": r"plot_|_study\.py",
    "ignore_pattern": r"_studies\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "abort_on_example_error": True,
    "parallel": min(os.cpu_count() or 1, 4),
}
warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")


def skip_plumbing(app, what, name, member, skip, options):
    """Leave out scikit-learn's metadata routing, whose docstrings link into its own manual."""
    return skip or name.endswith("_request") or name == "get_metadata_routing" or None


def brief_borrowed_docstrings(app, what, name, member, options, lines):
    """Keep only the summary of methods that scikit-learn documents, for the same reason."""
    if getattr(inspect.unwrap(member), "__module__", "").startswith("sklearn") and what == "method":
        lines[:] = [*lines[:1], ""]


def setup(app):
    app.connect("autodoc-skip-member", skip_plumbing)
    app.connect("autodoc-process-docstring", brief_borrowed_docstrings)
