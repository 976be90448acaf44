"""What the diagnostics have made public stays public."""

import inspect

from sklearn_asaga import diagnostics
from tests.estimators.test_compatibility import plain_signature

SIGNATURES = {}


def test_names_and_signatures():
    found = {}
    for name in diagnostics.__all__:
        public = getattr(diagnostics, name)
        found[name] = plain_signature(public)
        if inspect.isclass(public):
            for member, method in inspect.getmembers(public, callable):
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = plain_signature(method)
    assert found == SIGNATURES
