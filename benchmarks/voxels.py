"""Mesh on volumes of blobs, in units of the baseline's two bounds along one axis; and its growth with the volume."""

from functools import partial

import baseline_voxels as baseline
import numpy as np
from common import duration, in_fresh_process, race, table

import quasipde as qp

TOL, BASELINE_TOL = 1e-5, 1e-3
CELL = 2 * np.pi * np.eye(3)
# The second has ten times the voxels of the first.
SMALL, LARGE = 128, 276


def _unit(values: np.ndarray) -> tuple[float, float]:
    return baseline.lower(values, 0, BASELINE_TOL)[0], baseline.upper(values, 0, BASELINE_TOL)[0]


def _conduction(values: np.ndarray, mirror: bool = False) -> qp.Homogenization:
    return qp.homogenize(qp.Function.from_samples(values, CELL, mirror=mirror), tol=TOL)


def _elasticity(values: np.ndarray) -> qp.Homogenization:
    bulk, shear = (qp.Function.from_samples(each, CELL) for each in (values, values / 2))
    return qp.homogenize(qp.Elastic(bulk=bulk, shear=shear), tol=TOL)


def against_baseline() -> str:
    races = [
        ("128^3, 10 and 1", 128, 10, 1, _conduction),
        ("128^3, 1 and 1e-3", 128, 1, 1e-3, _conduction),
        ("128^3, 1 and 0", 128, 1, 0, _conduction),
        ("the same, mirrored", 128, 1, 0, partial(_conduction, mirror=True)),
        ("100^3, elastic, 10 and 1", 100, 10, 1, _elasticity),
    ]
    rows = []
    for name, size, inside, outside, solve in races:
        values = np.where(baseline.blobs(size), float(inside), outside)
        solve(values)
        (ours, result), (unit, _) = race([partial(solve, values), partial(_unit, values)], seconds=1.0)
        error = "" if result.error is None else f"{result.error:.1%}"
        rows.append([name, duration(ours), result.iterations, error, duration(unit), f"**{ours / unit:.2f}**"])
    heading = ["volume", "whole tensor", "iterations", "proved error", "unit", "in units"]
    small, large = (in_fresh_process("voxels", size) for size in (SMALL, LARGE))
    return (
        f"{table(heading, rows)}\n\nWith 1 and 0, going from {SMALL}^3 to {LARGE}^3 (ten times the voxels) takes "
        f"{large['seconds'] / small['seconds']:.1f} times as long. The peak memory is {small['memory'] / SMALL**3:.0f} "
        f"and {large['memory'] / LARGE**3:.0f} bytes a voxel, beside the 8 of the Function's samples."
    )
