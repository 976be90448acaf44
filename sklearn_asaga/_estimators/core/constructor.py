"""Constructors made from annotated defaults, so that the shared parameters stand once."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, make_dataclass
from typing import Any, ClassVar, TypeVar, dataclass_transform, get_origin

import numpy as np
from numpy.typing import ArrayLike

_Class = TypeVar("_Class", bound=type)
# scikit-learn's parameters that choose nothing here come last in a signature.
_LAST = (
    "dual intercept_scaling multi_class use_legacy_attributes copy_X precompute selection gcv_mode "
    "solver_options learning_rate eta0 power_t shuffle early_stopping validation_fraction "
    "n_iter_no_change average"
)


@dataclass_transform()
def with_constructor(cls: _Class) -> _Class:
    """Give the class a dataclass's `__init__`: its own parameters, then its bases'.

    It does not become a dataclass, which Dask and pprint would take apart.
    """
    hints: dict[str, Any] = {}
    for owner in cls.__mro__:
        if owner is cls or "_has_parameters" in vars(owner):
            own = inspect.get_annotations(owner)
            hints |= {name: hint for name, hint in own.items() if name not in hints}
    fields = [
        (name, hint, getattr(cls, name, None))
        for name, hint in sorted(hints.items(), key=lambda item: item[0] in _LAST.split())
        if get_origin(hint) is not ClassVar
    ]
    init = vars(make_dataclass(cls.__name__, fields))["__init__"]
    for name, value in [("__init__", init), ("_has_parameters", True)]:
        setattr(cls, name, value)
    return cls


@with_constructor
class SolverParameters:
    _: KW_ONLY
    categorical_features: ArrayLike | str | Callable[[Any], Any] | None = "auto"
    handle_missing: str = "error"
    handle_unknown: str = "ignore"
    standardize: bool = False
    interactions: Sequence[tuple[str | int, ...]] | None = None
    offset_column: str | int | None = None
    exposure_column: str | int | None = None
    penalty_factor: ArrayLike | Mapping[Any, float] | None = None
    solver: str = "auto"
    variant: str = "tuned"
    step_size: float | str = "auto"
    epoch_size: int | None = None
    tol: float = 1e-4
    max_iter: int | None = 1000
    n_jobs: int | None = None
    random_state: int | np.random.RandomState | None = None
    verbose: int = 0
