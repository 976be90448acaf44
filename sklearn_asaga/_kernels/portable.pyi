from collections.abc import Sequence
from enum import IntEnum
from typing import Any, TypedDict, type_check_only

import numpy as np
from numpy import ndarray
from numpy.typing import DTypeLike

# primitives.pxi
def allocate(
    shape: Sequence[int], dtype: DTypeLike = np.float64, zeros: bool = False
) -> ndarray: ...
def openmp_version() -> int: ...
def openmp_max_threads() -> int: ...
def can_end_team() -> bool: ...
def end_team() -> bool: ...
def avx2_supported() -> bool: ...

# layout.pxi
def copy_into_rows(source: ndarray, target: ndarray, n_threads: int) -> ndarray: ...
def copy_of(array: ndarray, n_threads: int, out: ndarray | None = None) -> ndarray: ...
def spread_of(array: ndarray, n_threads: int) -> tuple[float, float, float]: ...
def filled(shape: Sequence[int], value: float, n_threads: int) -> ndarray: ...

# fields.pxi, rows.pxi, column_stats.pxi and bands.pxi
def rows_of_codes(codes: ndarray, n_codes: int) -> ndarray: ...

class Rows:
    def __init__(
        self, values: ndarray, indices: ndarray | None, indptr: ndarray | None, n_stored_rows: int,
        n_columns: int, subset: ndarray | None, weights: ndarray | None, n_threads: int,
        fewest_parallel: int, fields: Sequence[tuple] = (),
    ) -> None: ...  # fmt: skip
    def in_slots(
        self, slot_of: ndarray, centres: ndarray, counts: ndarray, squares: ndarray,
        n_entries: int, longest_row: int, intercept: bool, skips_columns: bool,
    ) -> Rows: ...  # fmt: skip

class Finding(IntEnum):
    BAD_INDPTR = ...
    BAD_INDEX = ...
    DUPLICATE = ...
    NOT_ONE = ...

CENTRED_SHARE: float

def gather_stats(rows: Rows, origins: ndarray | None, stats: ndarray) -> tuple[int, int]: ...
def gather_stats_in_bands(
    rows: Rows, origins: ndarray | None, stats: ndarray
) -> tuple[int, int]: ...
def band_of(column: int, n_bands: int) -> int: ...
def number_columns(rows: Rows, stats: ndarray, centre: bool) -> tuple[ndarray, ...]: ...
def to_columns(rows: Rows, by_slot: ndarray) -> ndarray: ...

# losses/ and problem.pxi
class CompiledLoss: ...

LOGISTIC: CompiledLoss
SQUARED: CompiledLoss
CLIPPED: CompiledLoss
SQUARED_HINGE: CompiledLoss
TWEEDIE: CompiledLoss
SOFTMAX: CompiledLoss

class Problem:
    def __init__(
        self, rows: Rows, loss: CompiledLoss, n_outputs: int, largest_curvature: float,
        targets: ndarray | None, l1: float, l2: float, positive: bool, factors: ndarray,
        l1_factors: ndarray, offsets: ndarray | None = None, form: tuple = ...,
    ) -> None: ...  # fmt: skip

MOST_LANES: int

def padded_width(n_outputs: int, in_lanes: bool = False) -> int: ...

# slopes.pxi, sweep.pxi and optimality.pxi
class SweepKind(IntEnum):
    SLOPES = ...
    ABSOLUTE_SLOPES = ...
    REMEMBERED_SLOPES = ...
    HESSIAN_PRODUCT = ...
    HESSIAN_DIAGONAL = ...
    SCORES = ...
    GIVEN_THETAS = ...

@type_check_only
class Measures(TypedDict):
    penalty: float
    penalty_gap: float
    alignment: float
    squared_scores: float
    n_spurious: float
    dual_norm: float
    violation: float
    entry_violation: float
    norm_violation: float
    free_violation: float

def private_cells(problem: Problem) -> int: ...
def sweep(
    problem: Problem, kind: SweepKind, coef: ndarray | None, shift: ndarray | None = None, *,
    scores: ndarray | None = None, slopes: ndarray | None = None, curvatures: ndarray | None = None,
    product: ndarray | None = None, intercept_hessian: bool = False, scale: float = 1.0,
    thetas: ndarray | None = None, private_bytes: int = 0,
) -> tuple[float, float, float, ndarray, ndarray]: ...  # fmt: skip
def measure(
    problem: Problem, coef: ndarray, gradient: ndarray, zero_spurious: bool = False
) -> Measures: ...
def largest_pulls(problem: Problem, coef: ndarray, gradient: ndarray) -> ndarray: ...
def measure_each(
    coef: ndarray, gradient: ndarray, squares: ndarray, factors: ndarray, l1_factors: ndarray,
    l1: ndarray, l2: ndarray, positive: bool,
) -> dict[str, ndarray]: ...  # fmt: skip

# linalg/
class Chosen:
    def __init__(self, rows: Rows, slots: ndarray, scales: ndarray | None) -> None: ...

class Groups:
    def __init__(
        self, rows: Rows, starts: ndarray, entries: ndarray | None, inverses: ndarray,
        ridge: ndarray,
    ) -> None: ...  # fmt: skip
    def product(self, points: ndarray | None, effects: ndarray | None = None) -> ndarray: ...

def copy_sparse(chosen: Chosen, order: ndarray | None) -> tuple[ndarray, ndarray, ndarray]: ...
def densify(chosen: Chosen, rows: ndarray, out: ndarray) -> None: ...
def residual_product(
    rows: Rows, points: ndarray, targets: ndarray | None = None, origins: ndarray | None = None
) -> tuple[ndarray, ndarray]: ...
def gram(
    chosen: Chosen, targets: ndarray | None, origins: ndarray, n_workers: int, dense: bool
) -> tuple[ndarray, ndarray, ndarray]: ...
def solve_each(roots: ndarray, vectors: ndarray, n_threads: int) -> None: ...
def minimise_quadratics(
    gram: ndarray, linear: ndarray, factors: ndarray, l1_factors: ndarray, positive: ndarray,
    l1: ndarray, l2: ndarray, start: ndarray, enough: float,
) -> ndarray: ...  # fmt: skip

# common.pxi, records.pxi and epoch.pxi
class Records:
    def __init__(self, n_slots: int, width: int, by_field: bool, n_threads: int) -> None: ...
    def load(self, values: ndarray, sums: bool = False, multiple: float = 0.0) -> None: ...
    def read(self, sums: bool = False) -> ndarray: ...
    def set_steps(self, problem: Problem, scales: ndarray | None, step: float) -> None: ...
    def movement(
        self, previous: ndarray, last_change: ndarray, momentum: float
    ) -> tuple[float, float]: ...

def precondition(
    problem: Problem, curvature: float, smallest: float, largest: float, floor: float,
    steeply: bool, out: ndarray,
) -> None: ...  # fmt: skip

class RowSteps:
    def __init__(
        self, problem: Problem, records: Records, *, published: bool, atomic: bool, n_workers: int,
        simulated: bool, n_others: int, n_hot: int, period: int, tier_ends: ndarray,
    ) -> None: ...  # fmt: skip
    def packed_size(self) -> int: ...
    def pack(self, key: int) -> None: ...
    def run_steps(
        self, problem: Problem, key: int, n_steps: int, *, gamma: float, memory: ndarray | None,
        snapshot: ndarray | None, merge_weights: ndarray | None, flag_chance: float,
    ) -> tuple[int, bool, float, ndarray]: ...  # fmt: skip

# partition.pxi and rounds.pxi
class Partition:
    order: ndarray
    bounds: ndarray
    starts: ndarray
    weights: ndarray | None
    buffer_starts: ndarray
    buffer_slots: ndarray
    n_records: int
    n_bytes: int
    def __init__(
        self, problem: Problem, key: int, n_workers: int, n_rounds: int, n_copied: int,
        value_bytes: int, borrows: bool,
    ) -> None: ...  # fmt: skip
    def by_position(self, by_row: ndarray, n_threads: int) -> ndarray: ...
    def in_lanes(self, arrays: Sequence[ndarray], n_threads: int) -> ndarray: ...
    def by_row(self, by_position: ndarray, n_threads: int, by_lane: bool = False) -> ndarray: ...

class Rounds:
    point: ndarray
    sums: ndarray
    change: ndarray
    def __init__(
        self, problem: Problem, tier_ends: ndarray, mean_weight: float, team: int, *,
        lock_free: bool, simulated: bool, single: bool = False,
    ) -> None: ...  # fmt: skip
    def release(self) -> None: ...
    def run_epoch(
        self, problem: Problem, partition: Partition, memory: ndarray, key: int, *,
        targets: ndarray, scales: ndarray, step: float, momentum: float, coherence: float,
        undamping: float, reach: float, batch_size: int, n_chunks: int,
        offsets: ndarray | None = None, weights: ndarray | None = None,
    ) -> tuple[float, Any, Any, float, float]: ...  # fmt: skip

# coordinates.pxi
class Columns:
    slots: ndarray
    starts: ndarray
    rows: ndarray
    values: ndarray
    def __init__(self, rows: Rows, slots: ndarray, n_bands: int) -> None: ...

class Descent:
    def __init__(
        self, problem: Problem, columns: Columns, factors: ndarray, l1_factors: ndarray,
        coef: ndarray, diagonal: ndarray, scores: ndarray, *, gradient: ndarray | None = None,
        curvatures: ndarray | None = None, mean_scores: ndarray | None = None,
        means: ndarray | None = None, total_curvature: float = 0.0,
        intercept: ndarray | None = None,
    ) -> None: ...  # fmt: skip
    def run(self, order: ndarray, n_workers: int, simulated: bool) -> float: ...

def column_curvatures(problem: Problem, columns: Columns, curvatures: ndarray) -> ndarray: ...
def ascend_dual(
    problem: Problem,
    coef: ndarray,
    slopes: ndarray,
    reach: ndarray,
    relaxation: float,
    rows: ndarray,
    key: int,
    drops_idle_rows: bool,
) -> tuple[int, float]: ...
