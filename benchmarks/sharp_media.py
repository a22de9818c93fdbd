"""Judge the errors that `homogenize` states, on media with jumps that are drawn from the formula language.

    python benchmarks/sharp_media.py FIRST COUNT [KIND] [--seconds LIMIT]

prints a line for each seed, the call that repeats each fault or refusal, and a summary. The status is 1 after a fault.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from common import table
from judge.kinds import KINDS, drawn
from judge.media import TIME_LIMIT, Case
from judge.multipoles import rayleigh
from judge.verdicts import Verdict, examine, judge

__all__ = ["drawn", "rayleigh", "said_and_true", "summary", "trials"]


class Trial(NamedTuple):
    """The first verdict is on the medium itself, and any other on a variant."""

    seed: int
    case: Case
    verdicts: list[Verdict]

    @property
    def has_fault(self) -> bool:
        return any(verdict.faults for verdict in self.verdicts)


def said_and_true(case: Case, method: Any = None) -> tuple[float, float]:
    """The stated error, whether or not the run converges, and the least that the true one can be."""
    verdict = judge(case, method=method)
    if verdict.result is None:
        raise RuntimeError(verdict.report())
    return verdict.said_error, verdict.least_error


def trials(seeds: Iterable[int], kind: str | None = None, time_limit: float = TIME_LIMIT) -> Iterator[Trial]:
    for seed in seeds:
        case = replace(drawn(seed, kind), time_limit=time_limit)
        yield Trial(seed, case, examine(case))


def _row(name: str, group: Sequence[Trial]) -> list[object]:
    firsts = [trial.verdicts[0] for trial in group]
    understated = [any(verdict.understates for verdict in trial.verdicts) for trial in group]
    return [
        name,
        len(group),
        sum(verdict.converged for verdict in firsts),
        sum(verdict.certified for verdict in firsts),
        sum(verdict.outcome == "refused" for verdict in firsts),
        sum(understated),
        sum(trial.has_fault and not counted for trial, counted in zip(group, understated)),
        f"{np.median([trial.case.truth.width() for trial in group]):.0e}",
        sum(trial.case.truth.width() <= trial.case.tol for trial in group),
    ]


def summary(done: Sequence[Trial]) -> str:
    groups = {kind: [trial for trial in done if trial.case.kind == kind] for kind in KINDS} | {"all": list(done)}
    heading = ["kind", "media", "converged", "proved", "refused", "errors below the truth", "other faults"]
    rows = [_row(name, group) for name, group in groups.items() if group]
    return table([*heading, "oracle's median width", "oracles within tol"], rows)


def _show(trial: Trial) -> None:
    first = trial.verdicts[0]
    print(
        f"{trial.seed:6} {trial.case.kind:22} {first.seconds:6.2f} s  converged {first.converged:d}  "
        f"certified {first.certified:d}  tol {trial.case.tol:.0e}  said {first.said_error:7.1e}  "
        f"true >= {first.least_error:.1e}  oracle {trial.case.truth.width():.0e}  "
        f"{'FAULT' if trial.has_fault else 'honest' if first.result else first.outcome}",
        flush=True,
    )
    for place, verdict in enumerate(trial.verdicts):
        if verdict.faults or verdict.result is None:
            heading = f"{'variant' if place else 'medium'} {verdict.outcome}"
            print(f"    {heading}: " + verdict.report().replace("\n", "\n    "), flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of seeds")
    parser.add_argument("kind", nargs="?", choices=list(KINDS), help="draw only this kind")
    parser.add_argument("--seconds", type=float, default=TIME_LIMIT, help="give up a run at its next step after this")
    given, done = parser.parse_args(), []
    for trial in trials(range(given.first, given.first + given.count), given.kind, given.seconds):
        _show(trial)
        done.append(trial)
    print(f"\n{summary(done)}")
    return int(any(trial.has_fault for trial in done))


if __name__ == "__main__":
    raise SystemExit(main())
