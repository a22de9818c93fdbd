"""Draw the pictures of the gallery and the README. Name pictures, such as `media front`, to draw only those."""

import io
import runpy
import sys
from functools import cache, partial
from pathlib import Path
from unittest import mock

from matplotlib.figure import Figure
from PIL import Image

import quasipde as qp

HERE = Path(__file__).parent
PICTURES, EXAMPLES = HERE / "pictures", HERE.parent / "examples"
PANEL_WIDTH, PANEL_HEIGHT = 4.6, 3.7


@cache
def octagonal() -> qp.Homogenization:
    qp.homogenize(qp.media.star(8), tol=1e-12)  # So that the time in the picture leaves out the compilation.
    return qp.homogenize(qp.media.star(8), tol=1e-12)


def panels(rows: int, columns: int) -> Figure:
    figure = Figure((PANEL_WIDTH * columns, PANEL_HEIGHT * rows), layout="constrained")
    figure.subplots(rows, columns)
    return figure


def media() -> Figure:
    two_phase = qp.media.two_phase(qp.media.star(8), 10, 1, fraction=0.3)
    penrose = qp.media.tiling("penrose", [4, 2], edges=1, width=0.1)
    shown = {
        "star(10)": (qp.media.star(10), (-30, 30)),
        "icosahedral(), at z = 0": (qp.media.icosahedral(), (-15, 15)),
        'bilayer(6, "hexagonal")': (qp.media.bilayer(6, "hexagonal"), (-70, 70)),
        "two_phase(star(8), 10, 1, fraction=0.3)": (two_phase, (-30, 30)),
        'tiling("penrose", [4, 2], edges=1, width=0.1)': (penrose, (-6, 6)),
        "fibonacci()": (qp.media.fibonacci(), (0, 30)),
    }
    figure = panels(2, 3)
    for ax, (title, (medium, window)) in zip(figure.axes, shown.items()):
        medium.plot(ax, window=window).set_title(title, size="medium")
    return figure


def front() -> Figure:
    figure = panels(1, 3)
    for ax, kind in zip(figure.axes, ("coefficient", "corrector", "convergence")):
        octagonal().plot(ax, kind=kind, window=(-20, 20))
    return figure


def result() -> Figure:
    return octagonal()._overview(None, None)


def example(name: str) -> Figure:
    """Run a script of examples/, and return the figure that it would have saved."""
    with mock.patch.object(Figure, "savefig", autospec=True) as savefig, mock.patch("sys.argv", [name, "unused.png"]):
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    return savefig.call_args.args[0]


def save(figure: Figure, name: str, dpi: int) -> None:
    """Write the figure with a palette, which keeps the file small."""
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08, wspace=0.06)
    figure.savefig(drawn := io.BytesIO(), dpi=dpi)
    # Pillow's default method drops the colours that cover little area, such as those of lines and peaks.
    picture = Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1000)
    picture.save(PICTURES / f"{name}.png", optimize=True)


# Each picture, and its dots an inch: enough for a screen with two pixels to a point.
DRAWINGS = {
    "media": (media, 120),
    "front": (front, 130),
    "result": (result, 110),
    "multiscale": (partial(example, "multiscale"), 180),
    "stiffness": (partial(example, "stiffness"), 160),
    "long_waves": (partial(example, "long_waves"), 160),
    "bichromatic": (partial(example, "bichromatic"), 160),
    "mobility_edge": (partial(example, "mobility_edge"), 160),
    "rods": (partial(example, "rods"), 160),
    "threshold": (partial(example, "threshold"), 160),
    "moire_packet": (partial(example, "moire_packet"), 160),
    "struts": (partial(example, "struts"), 130),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or DRAWINGS:
        draw, dpi = DRAWINGS[name]
        save(draw(), name, dpi)
