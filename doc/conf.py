"""Sphinx's configuration. The build uses no network."""

import sklearn_asaga

project = "sklearn-asaga"
author = "The sklearn-asaga developers"
release = sklearn_asaga.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath", "amsmath", "colon_fence", "deflist"]
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": True,
    # The same in every scikit-learn estimator; `path` is one of the functions.
    "exclude-members": "get_params, set_params, get_metadata_routing, set_callbacks, "
    "set_fit_request, set_partial_fit_request, set_score_request, set_predict_request, "
    "set_predict_proba_request, set_predict_log_proba_request, set_decision_function_request, path",
}
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sklearn-asaga {release}"
html_show_copyright = False


def _keep_as_text(app, env, node, text):
    """The inherited `score` docstrings refer to sections of scikit-learn's own manual."""
    return text if node["reftarget"] in ("accuracy_score", "r2_score") else None


def setup(app):
    app.connect("missing-reference", _keep_as_text)
