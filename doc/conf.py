"""Settings for Sphinx. Nothing here needs a network."""

import mne
from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import mne_smica

project = "mne-smica"
copyright = "2026, the mne-smica developers"
release = mne_smica.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
# Every parameter and return value is documented, by its name and in its place.
numpydoc_validation_checks = {"GL08", "PR01", "PR02", "PR03", "PR04", "PR07", "RT03"}
numpydoc_validation_exclude = {  # plain records
    rf"\.{name}$" for name in ("CleaningLog", "Finding", "FitResult", "GroundTruth")
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {
    "navbar_center": [],
    "secondary_sidebar_items": {"api": ["page-toc"]},
}
html_math_renderer = "mathml"  # MathJax would need a network to be read
html_sidebars = {"**": ["pages.html"]}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"recordings\.py",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}
mne.set_log_level("warning")


def _write_math(translator, node):
    as_block = isinstance(node, nodes.math_block)
    translator.body.append(tex2mathml(node.astext(), as_block))
    raise nodes.SkipNode


def setup(app):
    """Write formulas as MathML, which browsers draw themselves."""
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
