"""A model's encoding as a fitted transformer of scikit-learn's."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from importlib import import_module
from importlib.util import find_spec
from operator import itemgetter, methodcaller, mul
from typing import Any

import narwhals
import numpy as np
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from .crosses import Cross
from .encoding import Encoding, Term
from .levels import has_huge_integers, in_numpy_type, kind_of, known_levels


def as_encoder(
    encoding: Encoding, names: np.ndarray | None, on_arrow: bool, handle_unknown: str,
    further: Sequence[tuple[Any, tuple[int, ...]]] = (),
) -> Any:  # fmt: skip
    """Its columns come in the order of the coefficients. `on_arrow` tells of the fit's X.

    They are followed by the products of some `further` columns, each through a function or None.
    """
    steps = _Steps(encoding, names, on_arrow)
    parts = [(f"column{at}", steps.of_column(at), [at]) for at in steps.own if encoding.levels]
    if not encoding.levels:  # there may be millions
        parts = [("columns", steps.of_numbers(steps.own), steps.own)]
    if encoding.gaps:
        parts.append(("gaps", MissingIndicator(features="all", sparse=True), list(encoding.gaps)))
    for number, (function, columns) in enumerate(
        [*((None, each) for each in encoding.interactions), *further]
    ):
        step = steps.of_product(encoding.term_of(columns))
        step = make_pipeline(step, _call(function)) if function else step
        parts.append((f"product{number}", step, list(dict.fromkeys(columns))))
    encoder = ColumnTransformer(parts, sparse_threshold=1.0, verbose_feature_names_out=False)
    encoder.set_output(transform="default").fit(_as_rows(steps.row, names))
    for _, step, places in encoder.transformers_:
        if isinstance(step, OneHotEncoder):  # the fit gave them the type of that row
            step.categories_ = [in_numpy_type(encoding.levels[places[0]]).copy()]
    for step in _steps_in(encoder):
        if isinstance(step, OneHotEncoder):
            step.handle_unknown = handle_unknown
        elif isinstance(step, SimpleImputer):
            step.statistics_, step.fill_value = step.fill_value, None
    return encoder


def _steps_in(step: Any) -> Iterator[Any]:
    """It, and the fitted transformers within it."""
    yield step
    for name in ("transformers_", "transformer_list", "steps"):
        for _, inner, *_ in getattr(step, name, ()):
            yield from _steps_in(inner)


class _Steps:
    """Transformers for the terms, and a row to fit them on."""

    def __init__(self, encoding: Encoding, names: np.ndarray | None, on_arrow: bool) -> None:
        self.encoding, self.names, self.on_arrow = encoding, names, on_arrow
        self.own = np.flatnonzero(encoding.sizes[: encoding.n_columns]).tolist()
        self.row: list[Any] = [1.0] * encoding.n_columns

    def of_numbers(self, places: list[int]) -> Any:
        if (means := self.encoding.means) is not None:
            # It ignores `fill_value`, which so carries the means through its fit.
            return SimpleImputer(fill_value=means[places])
        # "passthrough" fails on a pyarrow table.
        return FunctionTransformer(
            validate=True, accept_sparse=True, feature_names_out="one-to-one"
        )

    def of_column(self, place: int, is_nested: bool = False) -> Any:
        if (levels := self.encoding.levels.get(place)) is None:
            return self.of_numbers([place])
        label, is_frame = (place, False) if self.names is None else (self.names[place], True)
        step, cell = _level_encoder(levels, label, is_frame, self.on_arrow or is_nested)
        self.row[place] = self.row[place] if is_nested else cell
        return step

    def of_product(self, term: Term) -> Any:
        """It gets each of the term's columns once. No step makes a wide, full matrix."""
        distinct = list(dict.fromkeys(term.columns))

        def of(place: int) -> Any:
            return ColumnTransformer(
                [("one", self.of_column(place, True), [distinct.index(place)])]
            )

        def beside(left: Any, place: int, *rest: Any) -> Any:
            both = make_union(left, of(place))
            return make_pipeline(both, *map(FunctionTransformer, [sparse.csr_array, *rest]))

        first, *others = *term.categories, *term.numbers
        step, cross = of(first), term.cross or Cross((1,))
        n_codes = cross.sizes[0]
        for place, size, pairs in zip(others, cross.sizes[1:], cross.pairs):
            # Counted from 1, so that an unseen level, which has no entry, matches no pair.
            keys = np.r_[np.arange(1, n_codes + 1) * (size + 1.0), np.arange(1, size + 1)]
            left, right = np.divmod(pairs, size)
            known = OneHotEncoder(
                categories=[keys[left] + keys[n_codes + right]], handle_unknown="ignore"
            )
            step = make_pipeline(beside(step, place, methodcaller("dot", keys[:, None])), known)
            n_codes = len(pairs)
        # As a matrix in the end, which OneHotEncoder gives too: SHAP cannot read a sparse array.
        for place in others[len(cross.pairs) :]:
            apart = itemgetter(np.s_[:, :-1], np.s_[:, -1:])
            step = beside(step, place, apart, partial(reduce, mul), sparse.csr_matrix)
        return step


def _level_encoder(levels: np.ndarray, label: Any, is_frame: bool, on_arrow: bool) -> tuple:
    """It and a value to fit it on.

    A lone OneHotEncoder, which exporters know, serves unless a level can be written in several
    ways. Then the column is first brought to one, with libraries that scikit-learn needs anyway.
    """
    known = known_levels(levels)
    has_missing, common = len(known) < len(levels), _common_type(known)
    if not (has_missing or common or has_huge_integers(known) or on_arrow):
        return OneHotEncoder(categories=[levels.copy()], handle_unknown="ignore"), levels[0]
    is_time, casts = common not in (None, "f4"), []
    if common:
        if len(np.unique(cast := in_numpy_type(known).astype(common))) < len(known):
            raise ValueError(
                f"Column {label!r} has levels within a microsecond of each other, which "
                "scikit-learn's encoder cannot tell apart. Fit them as text or integers."
            )
        known, casts = cast, [_call(np.asarray, dtype=common), _call(np.asarray, dtype=object)]
    missing = None if is_time else np.nan
    categories = np.array([*known.tolist(), *[missing] * has_missing], dtype=object)
    # As a NumPy array, a frame's column may round its integers, and in pyarrow lose its nulls.
    readers = [_call(narwhals.from_native), _call(methodcaller("rows"))] if is_frame else []
    readers += [_call(np.array, dtype=object), _imputer("NaT" if is_time else np.nan)]
    encoder = OneHotEncoder(categories=[categories], handle_unknown="ignore")
    return make_pipeline(*readers, *casts, encoder), None


def _common_type(known: np.ndarray) -> str | None:
    """The type in which these levels match, whichever unit or precision their column has."""
    kind = kind_of(known[0]) if len(known) else ""
    if kind.startswith(("times", "durations")):
        return "m8[us]" if kind == "durations" else "M8[us]"
    if kind != "numbers" or (numbers := in_numpy_type(known)).dtype.kind != "f":
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        stay_apart = len(np.unique(numbers.astype(np.float32))) == len(numbers)
        return "f4" if stay_apart and (numbers % 1).any() else None


def _call(function: Any, **arguments: Any) -> FunctionTransformer:
    return FunctionTransformer(function, kw_args=arguments, feature_names_out="one-to-one")


def _imputer(missing: Any) -> FunctionTransformer:
    """Writes each kind of missing value in one way. With pandas' NA, it looks for them all."""
    sought = import_module("pandas").NA if find_spec("pandas") else None
    imputer = SimpleImputer(
        missing_values=sought, strategy="constant", fill_value=missing, keep_empty_features=True
    )
    # As a step of its own, it would drop the name of a column that it fills with NaN.
    return _call(imputer.set_output(transform="default").fit(np.array([[None]])).transform)


def _as_rows(cells: list[Any], names: np.ndarray | None) -> Any:
    if names is None:
        return np.array([cells], dtype=object)
    library = import_module(next(filter(find_spec, ["pandas", "polars", "pyarrow"])))
    columns = {name: [cell] for name, cell in zip(names, cells)}
    return narwhals.from_dict(columns, backend=library).to_native()
