"""Draw the pictures of the gallery and the README."""

import subprocess
import sys
from pathlib import Path

from PIL import Image

import quasipde as qp
from quasipde.plots.figures import new_figure, save_figure
from quasipde.plots.functions import overview

HERE = Path(__file__).parent
PICTURES = HERE / "pictures"
PICTURES.mkdir(exist_ok=True)

MEDIA = {
    "star(10)": (qp.media.star(10), (-30, 30)),
    "star(12)": (qp.media.star(12), (-30, 30)),
    "icosahedral(), z = 0": (qp.media.icosahedral(), (-15, 15)),
    'bilayer(6, "hexagonal")': (qp.media.bilayer(6, "hexagonal"), (-70, 70)),
    "two_phase(star(8), 10, 1, fraction=0.3)": (qp.media.two_phase(qp.media.star(8), 10, 1, fraction=0.3), (-30, 30)),
    "fibonacci()": (qp.media.fibonacci(), (0, 30)),
}
figure, axes = new_figure(2, 3)
for ax, (title, (medium, window)) in zip(axes, MEDIA.items()):
    medium.plot(ax, window=window).set_title(title)
save_figure(figure, PICTURES / "media.png", dpi=60)

result = qp.homogenize(qp.media.star(8), tol=1e-12)
save_figure(overview(result, None, None), PICTURES / "result.png", dpi=55)

figure, axes = new_figure(1, 3)
for ax, kind in zip(axes, ("coefficient", "corrector", "convergence")):
    result.plot(ax, kind=kind, window=(-20, 20))
save_figure(figure, PICTURES / "front.png", dpi=65)

for name in ("multiscale", "stiffness", "struts", "long_waves", "bichromatic"):
    subprocess.run([sys.executable, HERE.parent / "examples" / f"{name}.py", PICTURES / f"{name}.png"], check=True)
for path in PICTURES.glob("*.png"):
    Image.open(path).convert("RGB").quantize(255).save(path, optimize=True)
