import numpy as np
import pytest
from matplotlib.figure import Figure

import quasipde as qp
from quasipde.runtime.digits import right_digits

MEDIA = {1: "3 + cos(x) + cos(sqrt(2)*x)", 2: "exp(cos(x)*sin(y))", 3: "5 + cos(x + z) + cos(y) + cos(sqrt(2)*z)"}


def drawn_values(ax):
    parts = [line.get_ydata() for line in ax.lines] + [image.get_array() for image in ax.images]
    parts += [patch.get_height() for patch in ax.patches] + [dots.get_offsets() for dots in ax.collections]
    return np.concatenate([np.ravel(part) for part in parts])


def axes():
    return Figure().subplots()


@pytest.mark.filterwarnings("ignore:.*aliased")
@pytest.mark.parametrize("dim", MEDIA)
def test_every_picture_has_content_and_labels(dim):
    pictures = [
        (qp.homogenize(MEDIA[dim]), ["coefficient", "corrector", "flux", "diffraction", "decay", "convergence", None]),
        (qp.solve(MEDIA[dim], "sin(x)", tol=1e-4), [None, "flux", "flux_x"]),
        (qp.function(MEDIA[dim]), ["field", "diffraction", "decay"]),
    ]
    for subject, kinds in pictures:
        for kind in kinds:
            ax = axes()
            assert subject.plot(ax=ax, kind=kind, points=40) is ax
            assert np.ptp(drawn_values(ax)) > 0 or kind in (None, "diffraction", "decay")
            assert np.isfinite(drawn_values(ax)).all()
            assert ax.get_xlabel()
            assert ax.get_ylabel()


def test_an_image_has_x_across_and_y_up():
    image = qp.function("cos(x) + 2*sin(y)*cos(z)").plot(axes(), window=[(0, 1), (2, 4), 1.0], points=3).images[0]
    expected = np.cos([0, 0.5, 1]) + 2 * np.sin([[2], [3], [4]]) * np.cos(1)
    np.testing.assert_allclose(image.get_array(), expected, atol=1e-14)
    assert image.origin == "lower"


def test_the_diffraction_pattern_shows_the_wave_vectors():
    spots = qp.media.star(10).plot(axes(), kind="diffraction").collections[0].get_offsets()
    np.testing.assert_allclose((spots @ [1, 1j]) ** 10, np.ones(10), atol=1e-13)


def test_fields_and_charts_show_the_right_numbers():
    result = qp.homogenize("2 + cos(x)", dim=2, tol=1e-13)
    lines = {
        kind: drawn_values(result.plot(axes(), kind=kind, window=[(0, np.pi), 0], points=41))
        for kind in ("flux_1_x", "flux_2")
    }
    np.testing.assert_allclose(lines["flux_1_x"][:41], 3**0.5, atol=1e-5)
    np.testing.assert_allclose(lines["flux_2"], 2 + np.cos(np.linspace(0, np.pi, 41)), atol=1e-13)
    np.testing.assert_allclose(result.plot(axes()).lines[0].get_ydata()[[0, 90]], [3**0.5, 2])
    assert result.plot(axes(), kind="convergence").lines[0].get_ydata()[-1] == result.error
    orders, sizes = result.plot(axes(), kind="decay").lines[0].get_data()
    np.testing.assert_allclose(sizes[:4], (2 - 3**0.5) ** np.array(orders[:4]) / orders[:4], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*aliased")  # The ripples are as fine as the grid.
def test_a_flux_that_rings_is_pointed_out():
    with pytest.warns(UserWarning, match="rings"):
        qp.homogenize("2 + sign(cos(x))").plot(axes(), kind="flux")


def test_bad_pictures_are_refused():
    result = qp.homogenize(MEDIA[2])
    with pytest.raises(qp.InputError, match="did you mean 'corrector'"):
        result.plot(axes(), kind="corector")
    with pytest.raises(qp.InputError, match="window"):
        result.plot(axes(), kind="flux", window=[(0, 1)] * 3)


def test_results_describe_themselves_briefly():
    result = qp.homogenize("2 + cos(x)")
    assert len(repr(result)) < 100
    assert "1-torus" in repr(result)
    assert "1.7320508" in result._repr_html_()
    assert "&lt;=" in result._repr_html_()


@pytest.mark.parametrize(
    ("value", "doubt", "text"),
    [
        (3.14159265, 2e-4, "3.142"),
        (3.14159265, 6e-4, "3.14"),
        (4.788e-11, 1e-14, "4.79e-11"),
        (1e-17, 1e-12, "0"),
        (12345.0, 40, "1.23e+04"),
    ],
)
def test_only_the_right_digits_are_printed(value, doubt, text):
    assert right_digits(value, doubt) == text


@pytest.mark.parametrize("formula", ["cos(x)", "3 + cos(x/50) + cos(y)", "where(cos(x) + cos(y) > 0, 2, 1)"])
def test_a_window_too_wide_for_its_points_is_pointed_out(formula):
    with pytest.warns(UserWarning, match="aliased; use more points"):
        qp.function(formula).plot(axes(), window=(0, 2 * np.pi * 99.5), points=100)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dim", MEDIA)
def test_default_pictures_are_not_aliased(dim, tmp_path):
    result = qp.homogenize(MEDIA[dim], tol=1e-5)
    assert all(result.plot(axes(), kind=kind).has_data() for kind in ("coefficient", "corrector", "flux"))
    with pytest.warns(UserWarning, match="aliased"):
        result.export(tmp_path / "wide.vtk", window=(0, 1e4), points=20)
