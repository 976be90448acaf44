"""Share many targets on the same sparse rows out in groups, one for each thread."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from .._problem import Design, Model, Penalty
from .._problem.optimality.group import GROUP_SIZE
from .._problem.resources import fits_in_memory
from .settings import Mode, Result, Settings
from .side_by_side import run_side_by_side
from .stochastic.sdca_group import SdcaGroup, group_bytes
from .targets import Target

# Fewer targets for a thread are as quickly solved one by one.
SMALLEST_GROUP = 4
# On an X with fewer entries, any targets are as quickly solved one by one.
_FEWEST_ENTRIES = 2**16


def group_batches(
    design: Design, penalty: Penalty, settings: Settings, count: int
) -> Iterator[int]:
    """How many of `count` targets to take each time; nothing if groups do not suit them."""
    is_ridge = penalty.is_ridge and penalty.factors is None
    is_large = not design.dense and design.n_entries >= _FEWEST_ENTRIES
    if not (is_ridge and is_large and design.spread.total > 0 and settings.mode is Mode.AUTO):
        return
    has_room = fits_in_memory(2 * (design.n_threads * group_bytes(design) + design.source.nbytes))
    while has_room and count >= SMALLEST_GROUP * design.n_threads:
        n_batches = -(-count // (GROUP_SIZE * design.n_threads))
        yield (taken := -(-count // n_batches))
        count -= taken


def solve_groups(
    targets: Sequence[Target], penalty: Penalty, settings: Settings, abandoned: threading.Event
) -> tuple[list[Result | Model | None], bool]:
    """Each target's result or start, if it has one; and whether most were too slow."""
    # A label that no row has is fitted under another loss.
    ((kind, _),) = Counter(type(target.loss) for target in targets).most_common(1)
    alike = [index for index, target in enumerate(targets) if type(target.loss) is kind]
    budget, prepared = targets[0].design.n_threads, targets[0].prepared.on_threads(1)
    groups = np.array_split(alike, min(budget, len(alike)))
    outcomes: list[Result | Model | None] = [None] * len(targets)
    n_slow = [0] * len(groups)

    def run(number: int, _: int) -> None:
        objectives = [prepared.objective(targets[index].loss, penalty) for index in groups[number]]
        group = SdcaGroup(objectives, settings)
        n_slow[number] = group.run(abandoned.is_set)
        for index, outcome in zip(groups[number], group.outcomes()):
            if abandoned.is_set():
                return
            outcomes[index] = outcome

    run_side_by_side(run, len(groups), budget, settings, abandoned)
    return outcomes, 2 * sum(n_slow) > len(alike)
