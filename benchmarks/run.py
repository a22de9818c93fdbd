"""Measure everything and rewrite the figures of docs/performance.md. Name sections to run only those."""

import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import eigenstates
import elasticity
import outlook
import ranks
import scaling
import sharp
import spectra
import speed
import states
import symmetry
import voxels
from common import HERE


def machine() -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    return (
        f"Measured on {os.cpu_count()} cores of an {processor[0]}, with Python {platform.python_version()}, {packages}."
    )


SECTIONS = {
    "machine": machine,
    "speed": speed.against_baseline,
    "peer": speed.against_peer,
    "elasticity": elasticity.against_baseline,
    "voxels": voxels.against_baseline,
    "sharp": sharp.reference_cases,
    "estimates": sharp.estimates,
    "outlook": outlook.against_baselines,
    "spectra": spectra.against_baseline,
    "spectra-estimates": spectra.estimates,
    "states": states.against_baselines,
    "state-estimates": states.estimates,
    "eigenstates": eigenstates.against_baseline,
    "eigenstates-study": eigenstates.study,
    "symmetry": symmetry.against_no_symmetry,
    "start-up": speed.start_up,
    "profile": speed.profile,
    "sizes": scaling.sizes,
    "common-sizes": scaling.common_sizes,
    "ranks": ranks.against_one_thread,
}

if __name__ == "__main__":
    page = HERE.parent / "docs" / "performance.md"
    for name in sys.argv[1:] or SECTIONS:
        text = SECTIONS[name]()
        print(text or f"{name}: skipped, as a package that it needs is not installed", end="\n\n", flush=True)
        if text:
            before, rest = page.read_text().split(f"<!-- {name} -->\n")
            page.write_text(f"{before}<!-- {name} -->\n{text}\n{rest[rest.index('<!-- end -->') :]}")
