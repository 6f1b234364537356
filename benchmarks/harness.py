"""Timing and reporting, shared by the benchmarks."""

import statistics
import time
from collections.abc import Callable

# Long enough for idle OpenBLAS threads to stop spinning, so one side does not slow the other.
_SETTLE_SECONDS = 0.15


def median_seconds(*cases: Callable[[], object], repeats: int = 5) -> list[float]:
    """The median time of each case. They run in turn, after one warm-up each."""
    times: list[list[float]] = [[] for _ in cases]
    for _ in range(repeats + 1):
        for case, taken in zip(cases, times, strict=True):
            time.sleep(_SETTLE_SECONDS)
            start = time.perf_counter()
            case()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in times]


def heading(title: str) -> None:
    """Start a Markdown table."""
    print(f"\n### {title}\n")
    print("| Case | sketchd | Baseline | Baseline's figure | Ratio | Target |")
    print("|---|---|---|---|---|---|", flush=True)


def figure(seconds: float, count: int | None = None) -> str:
    """A time, or a rate where `count` items were handled in it."""
    if count is None:
        return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"
    rate = count / seconds
    return f"{rate / 1e6:.3g}M/s" if rate >= 1e6 else f"{rate:,.0f}/s"


def compare(
    case: str,
    seconds: float,
    baseline: str,
    baseline_seconds: float,
    *,
    target: float | None = None,
    count: int | None = None,
) -> None:
    """Print a case beside its baseline. A ratio above 1 means that sketchd is faster."""
    ratio = baseline_seconds / seconds
    verdict = "" if target is None else f"{target:g}×{'' if ratio >= target else ', missed'}"
    ours, theirs = figure(seconds, count), figure(baseline_seconds, count)
    print(f"| {case} | {ours} | {baseline} | {theirs} | {ratio:.2f}× | {verdict} |", flush=True)


def report(case: str, value: str) -> None:
    """Print a figure that has no baseline."""
    print(f"| {case} | {value} | | | | |", flush=True)
