"""A progress bar that shows itself only on long runs."""

from typing import Any, Self

SECONDS_BEFORE_SHOWING = 2.0


class Bar:
    """Counts runs of a solver. Does nothing if it is not wanted or tqdm is not installed."""

    def __init__(self, title: str, n_runs: int, wanted: bool) -> None:
        self._bar: Any = None
        if not wanted:
            return
        try:
            # Not tqdm.auto: text works in notebooks too, and needs no widgets.
            from tqdm import tqdm
        except ImportError:
            return
        self._bar = tqdm(
            desc=title,
            total=n_runs,
            unit="run",
            delay=SECONDS_BEFORE_SHOWING,
            miniters=0,
            smoothing=0,
            leave=False,
        )

    def note(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(0)

    def finish_run(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
