"""The problems that are raced."""

from dataclasses import dataclass
from pathlib import Path

TARGETS = (1e-5, 1e-9)


@dataclass(frozen=True)
class Case:
    """A workload (a name or a LIBSVM file) with a penalty."""

    workload: str
    alpha: float = 1.0
    l1: bool = False
    intercept: bool = False

    @classmethod
    def parse(cls, text: str, intercept: bool) -> "Case":
        """Read ``WORKLOAD[,alpha=NUMBER][,l1]``."""
        alpha, l1, workload = 1.0, False, text
        while "," in workload and not Path(workload).is_file():
            workload, option = workload.rsplit(",", 1)
            if option == "l1":
                l1 = True
            elif option.startswith("alpha="):
                alpha = float(option.removeprefix("alpha="))
            else:
                raise ValueError(f"Unknown option {option!r} in {text!r}: use alpha=NUMBER or l1.")
        if not 0 < alpha < float("inf"):
            raise ValueError(f"alpha must be positive and finite in {text!r}.")
        return cls(workload, alpha, l1, intercept)

    @property
    def name(self) -> str:
        """The case as tables show it, without its intercept."""
        alpha = f", alpha={self.alpha:g}" if self.alpha != 1 else ""
        return Path(self.workload).name + alpha + (", L1" if self.l1 else "")

    def __str__(self) -> str:
        return self.name + (", intercept" if self.intercept else "")


STANDARD = (
    "imdb",
    "sentences",
    "flights",
    "imdb,l1",
    "sentences,l1",
    "imdb,alpha=0.01",
    "sentences,alpha=0.01",
    "flights-dense",
    "flights-carrier",
    "rcv1-shaped",
    "dense",
    "news20",
    "url-shaped",
)

# On these cases SAGA and its relatives are *guests*: they are timed at the first target, however
# far behind they are. A guest is an entrant whose name starts with one of these.
GUEST_CASES = ("imdb", "sentences")
SAGA, TICK = "scikit-learn saga", "tick"
SVRG = ("sklearn-asaga kromagnon", "sklearn-asaga ahsvrg")
GUESTS = (SAGA, TICK, *SVRG)
