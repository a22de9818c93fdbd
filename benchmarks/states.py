"""Ground states and packets: their speed beside the baselines, and their errors on random problems."""

import json
import time
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import baseline_evolution
import baseline_states
import numpy as np
from common import HERE, LAST_COLUMNS, OCTAGONAL, Row, duration, median_rows, race, table, warm_race
from judge import condensates, packets
from scipy import fft

import quasipde as qp

CASES = {case["name"]: case for case in json.loads((HERE / "cases_states.json").read_text())}
# The baseline's box and time for the packet.
SIDE = 280
POINTS = 560
HORIZON = 40
# The estimates were settled on seeds below this.
FIRST_SEED = 1000


def _condensate() -> Row:
    case = CASES["condensate-octagonal"]
    ours = partial(qp.ground_state, **case["arguments"], tol=1e-7)
    theirs = partial(
        baseline_states.ground_state, OCTAGONAL, lambda *y: sum(map(np.cos, y)) / 2, 0.5, 1, [11] * 4, 1e-6
    )
    (our_time, result), (their_time, answer) = warm_race(ours, theirs)
    exact = np.array([case["energy"], case["chemical_potential"]])
    errors = [np.abs(own - exact).max() for own in ((result.energy, result.chemical_potential), answer[:2])]
    before = [case["name"], "1e-07", duration(our_time), "11^4, 1e-6", duration(their_time)]
    return Row(before, their_time / our_time, ["{:.0e} / {:.0e}".format(*errors)])


def _in_the_box(*angles: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    x, y = (SIDE * (angle / (2 * np.pi) - 0.5) for angle in angles)
    return 0.5, sum(np.cos(p * x + q * y) for p, q in OCTAGONAL.T) / 2, np.exp(-(x**2 + y**2) / 8)


OUR_PACKET = partial(qp.schrodinger, **CASES["packet-octagonal"]["arguments"] | {"times": HORIZON})
THEIR_PACKET = partial(
    baseline_evolution.evolve, "schrodinger", 2 * np.pi / SIDE * np.eye(2), _in_the_box, HORIZON, [POINTS] * 2, tol=1e-7
)


def _packet() -> Row:
    OUR_PACKET(times=HORIZON / 4, tol=1e-6)  # This far, it has loaded its kernels.
    (our_time, _), (their_time, _) = race([partial(OUR_PACKET, tol=1e-6), THEIR_PACKET], rounds=1)
    before = ["packet-octagonal", "1e-06", duration(our_time), f"{POINTS}^2, 1e-7", duration(their_time)]
    return Row(before, their_time / our_time, [])


def _packet_errors() -> str:
    """Relative, in the norm over all of the plane, against a run at a tenth of the tol."""
    ticks = SIDE / POINTS * np.arange(-POINTS, POINTS)
    ours, exact = (OUR_PACKET(tol=tol).u[0](ticks[:, None], ticks) for tol in (1e-6, 1e-7))
    theirs = np.pad(fft.ifftn(THEIR_PACKET()[1].reshape(POINTS, POINTS), norm="forward"), POINTS // 2)
    return " / ".join(f"{np.linalg.norm(own - exact) / np.linalg.norm(exact):.0e}" for own in (ours, theirs))


def _races() -> list[Row]:
    return [_condensate(), _packet()]


def against_baselines() -> str:
    condensate, packet = median_rows(_races)
    heading = ["case", "tol", "quasipde", "baseline's grid, tol", "baseline", *LAST_COLUMNS]
    return table(heading, [condensate, [*packet, _packet_errors()]])


class Verdict(NamedTuple):
    """One random problem. `stated` is None if it raised an error."""

    kind: str
    stated: float | None
    true: float
    seconds: float


def _timed(job: str, arguments: dict[str, Any], tol: float) -> tuple[Any, float]:
    start = time.process_time()
    try:
        result = getattr(qp, job)(**arguments, tol=tol, max_memory="1GB")
    except (qp.InputError, qp.ConvergenceError) as error:
        print(f"{job}, {arguments}, tol {tol:g}: {error}")
        result = None
    return result, time.process_time() - start


def judge_condensate(seed: int) -> Verdict:
    drawn = condensates.draw(seed)
    result, seconds = _timed("ground_state", drawn.arguments, drawn.tol)
    if result is None:
        return Verdict(f"ground state, {drawn.kind}", None, 0.0, seconds)
    energy, chemical_potential, scale = drawn.truth()
    true = max(abs(result.energy - energy), abs(result.chemical_potential - chemical_potential)) / scale
    return Verdict(f"ground state, {drawn.kind}", result.error, true, seconds)


def judge_packet(seed: int) -> Verdict:
    """The true solution is on a grid that is wider and finer than any that quasipde ended with."""
    drawn = packets.draw(seed)
    result, seconds = _timed(drawn.job, drawn.arguments, drawn.tol)
    if result is None:
        return Verdict(f"packet, {drawn.kind}", None, 0.0, seconds)
    finer, wider = {"kinked state": 4.1, "kinked medium": 2.3}.get(drawn.kind, 1.3), 0.1
    ticks = []
    for axis in range(drawn.dim):
        boxes = [(*u._node.box[axis], u._node.array.shape[axis]) for u in result.u]
        low, high = min(box[0] for box in boxes), max(box[1] for box in boxes)
        low, high = min(low - wider * (high - low), drawn.ends[0]), max(high + wider * (high - low), drawn.ends[1])
        step = min(drawn.width / 6, *((end - start) / size / finer for start, end, size in boxes))
        size = next(n for n in range(int((high - low) / step) | 1, 10**8, 2) if fft.next_fast_len(n) == n)
        ticks.append(np.linspace(low, high, size, endpoint=False))
    initial, solutions = packets.solve(drawn, ticks)
    x = np.meshgrid(*ticks, indexing="ij", sparse=True)
    worst = max(np.linalg.norm(u(*x) - own) for u, own in zip(result.u, solutions))
    return Verdict(
        f"packet, {drawn.kind}", result.error, worst / max(map(np.linalg.norm, [initial, *solutions])), seconds
    )


def _row(kind: str, verdicts: Iterable[Verdict]) -> list[object]:
    own = [verdict for verdict in verdicts if verdict.kind == kind]
    shares = [verdict.true / verdict.stated for verdict in own if verdict.stated]
    figures = [f"{np.median(shares):.1g}", f"{max(shares):.2g}", duration(max(verdict.seconds for verdict in own))]
    return [kind, len(own), len(own) - len(shares), sum(share > 1 for share in shares), *figures]


def estimates(ground_states: int = 50, packet_count: int = 70) -> str:
    verdicts = [judge_condensate(FIRST_SEED + number) for number in range(ground_states)]
    verdicts += [judge_packet(FIRST_SEED + number) for number in range(packet_count)]
    heading = ["kind", "problems", "raised an error", "true error above the stated", "true / stated, median", "largest"]
    return table([*heading, "slowest"], [_row(kind, verdicts) for kind in sorted({own.kind for own in verdicts})])
