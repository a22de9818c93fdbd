"""The shares that inclusions and tiles take up."""

import numpy as np
import pytest

import quasipde as qp


@pytest.mark.parametrize("lattice", ["square", "hexagonal", "cubic", "bcc", "fcc"])
def test_inclusions_fill_their_fraction(lattice):
    medium = qp.media.inclusions(lattice, 1, 0, fraction=0.6 if lattice in ("bcc", "fcc") else 0.4)
    points = np.random.default_rng(1).uniform(1e6, 1e6 + 999, (len(medium.projection), 100_000))
    assert medium(*points).mean() == pytest.approx(0.6 if lattice in ("bcc", "fcc") else 0.4, abs=0.006)


@pytest.mark.parametrize(
    ("name", "larger", "area"),
    [
        ("penrose", (5 + 5**0.5) / 10, (np.sin(0.4 * np.pi) * 1.618034 + np.sin(0.2 * np.pi)) / 2.618034),
        ("ammann-beenker", 0.5, 2 / (1 + 2**0.5)),
    ],
)
def test_tilings_have_their_shares_and_one_vertex_for_each_tile(name, larger, area):
    points = np.random.default_rng(2).uniform(1e7, 1e7 + 3000, (2, 200_000))
    assert qp.media.tiling(name, [1, 0])(*points).mean() == pytest.approx(larger, abs=0.004)
    assert qp.media.tiling(name, 0, vertices=1, radius=0.25)(*points).mean() == pytest.approx(
        np.pi / 16 / area, abs=0.004
    )
    assert qp.media.tiling(name, 0, edges=1, width=0.02)(*points).mean() == pytest.approx(0.04 / area, abs=0.002)
