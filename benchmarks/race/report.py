"""Turn the race's records into Markdown, losses and wins alike."""

import statistics
from typing import Any

from benchmarks.race.cases import SAGA, SVRG, TICK
from benchmarks.tables import table

Heat = dict[str, Any]

# A ratio counts as at most this in a mean, so that one peer's bad day does not carry it.
CAP = 10


def fastest(heat: Heat, role: str) -> dict[str, Any] | None:
    """Return the fastest lane of a role that finished."""
    lanes = [lane for lane in heat["lanes"] if lane["role"] == role and lane["seconds"]]
    return min(lanes, key=lambda lane: lane["seconds"], default=None)


def ours_in(heat: Heat) -> dict[str, Any] | None:
    """Return our default fit where that is raced, and else our cheapest budget."""
    has_default = any(lane["role"] == "default" for lane in heat["lanes"])
    return fastest(heat, "default" if has_default else "ours")


def ratio(heat: Heat) -> float | None:
    """Return the fastest peer's time over ours. If all of them ran out of time, the limit's."""
    ours, peer = ours_in(heat), fastest(heat, "peer")
    if not (ours and (peer or heat["peers_finished"])):
        return None
    return (peer["seconds"] if peer else heat["time_limit"]) / ours["seconds"]


def _seconds(lane: dict[str, Any] | None) -> str:
    return f"{lane['seconds']:.3g}" if lane and lane["seconds"] else "not reached"


def _is_loss(heat: Heat) -> bool:
    return bool(fastest(heat, "peer")) and (ratio(heat) or 0) < 1


def heat_row(heat: Heat) -> list[str]:
    """Return the cells of one heat."""
    ours, peer = ours_in(heat), fastest(heat, "peer")
    verdict = [f"{'' if peer else 'over '}{ratio(heat):.2f}"] if ratio(heat) else []
    if heat["peers_finished"]:
        rival = peer["name"] if peer else f"none within {heat['time_limit']:g} s"
    else:
        rival = f"{peer['name']} (not all tried)" if peer else "not all tried"
    cells = [
        heat["case"],
        "yes" if heat["intercept"] else "no",
        _seconds(ours),
        rival,
        _seconds(peer) if peer else "",
        " ".join(verdict + ["(loss)"] * _is_loss(heat)),
        str(len(ours["repeats"])) if ours else "",
    ]
    if ours and ours["role"] == "default":
        cells += [f"{max(ours['suboptimality'], 0):.0e}", _seconds(fastest(heat, "ours"))]
    return cells


def _summary(kind: str, heats: list[Heat]) -> str:
    ratios = [value for heat in heats if (value := ratio(heat))]
    if not ratios:
        return ""
    mean = statistics.geometric_mean(min(value, CAP) for value in ratios)
    return (
        f"{kind}: geometric mean {mean:.2f} with each row capped at {CAP}, lowest "
        f"{min(ratios):.2f}; {sum(map(_is_loss, heats))} of {len(heats)} rows lost."
    )


def _target_section(target: float, heats: list[Heat]) -> list[str]:
    header = ["Case", "Intercept", "Ours (s)", "Fastest peer", "Peer (s)", "Peer / ours", "Repeats"]
    if any(fastest(heat, "default") for heat in heats):
        header[2] = "Our default fit (s)"
        header += ["Our error", "Our cheapest budget (s)"]
    return [
        f"### To F - F* <= {target:.0e}",
        table(header, map(heat_row, heats)),
        _summary("Sparse", [heat for heat in heats if not heat["dense"]]),
        _summary("Dense", [heat for heat in heats if heat["dense"]]),
    ]


def _fastest_guest(heat: Heat, name: str) -> dict[str, Any] | None:
    lanes = [lane for lane in heat["lanes"] if lane["name"].startswith(name)]
    return fastest({"lanes": lanes}, "guest")


def _times_as_long(slow: dict[str, Any] | None, quick: dict[str, Any] | None) -> str:
    return f"{slow['seconds'] / quick['seconds']:.1f}" if slow and quick else ""


def _saga_row(heat: Heat, asaga: dict[str, Any]) -> list[str]:
    saga, tick = _fastest_guest(heat, SAGA), _fastest_guest(heat, TICK)
    others = [ours_in(heat), *(_fastest_guest(heat, name) for name in SVRG)]
    return [
        heat["case"],
        "yes" if heat["intercept"] else "no",
        _seconds(asaga),
        f"{asaga['budget']['tol']:.0e}",
        f"{_seconds(tick)} ({tick['name'].rpartition(', ')[2]})" if tick else "",
        _times_as_long(tick, asaga),
        _seconds(saga),
        *(_times_as_long(saga, lane) for lane in [asaga, *others]),
    ]


def _saga_section(heats: list[Heat]) -> list[str]:
    rows = [_saga_row(heat, asaga) for heat in heats if (asaga := fastest(heat, "asaga"))]
    header = ["Case", "Intercept", "asaga (s)", "Its tol", "tick (s)", "tick / asaga", "saga (s)"]
    header += [f"saga / {name}" for name in ("asaga", "default", "kromagnon", "ahsvrg")]
    return ["### Against tick's ASAGA and scikit-learn's saga", table(header, rows)] if rows else []


def markdown(results: dict[str, Any]) -> str:
    """Return the whole report."""
    heats = results["heats"]
    parts = [f"{results['machine']} {results['threads']} threads."]
    for target in sorted({heat["target"] for heat in heats}, reverse=True):
        parts += _target_section(target, [heat for heat in heats if heat["target"] == target])
    parts += _saga_section(heats)
    doubts = {heat["case"] for heat in heats if heat["optimum_uncertainty"] > heat["target"] / 10}
    if doubts:
        parts.append("### Optima that the duality gap does not certify to a tenth of the target")
        parts.append(table(["Case"], [[case] for case in sorted(doubts)]))
    return "\n\n".join(filter(None, parts)) + "\n"
