"""Settings of the manual's site: ``sphinx-build -W -c docs . site/html``.

The project's whole folder is the source, so that links between the manual and the case studies
work on a git host too.
"""

import sys
from pathlib import Path

import bayes_issa

sys.path.insert(0, str(Path(__file__).parent / "sphinx"))

project = "bayes_issa"
release = bayes_issa.__version__
copyright = "The bayes_issa developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "api_pages",
    "contents",
    "mathml",
]
root_doc = "docs/index"
include_patterns = ["docs/**.md", "case_studies/*.ipynb"]
exclude_patterns = [".*", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
smartquotes_action = "D"  # dashes only: quotes are often those of code
highlight_language = "text"

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
maximum_signature_line_length = 88
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"bayes_issa {release}"
html_math_renderer = "mathml"
html_static_path = ["sphinx/static"]
html_css_files = ["manual.css"]
html_extra_path = ["sphinx/index.html"]
html_copy_source = False
