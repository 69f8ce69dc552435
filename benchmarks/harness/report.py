"""Markdown tables, pictures, and their places in the documents."""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import numpy as np

from .jobs import PACKAGE

ROOT = Path(__file__).parents[2]
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {"rsqp": "#0072b2", "SLSQP": "#d55e00", "COBYLA": "#009e73", "COBYQA": "#cc79a7"}


def table(rows):
    """The rows are dicts that share their keys, which head the columns."""
    if not rows:
        return "No runs."
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def percent(flags, style=".1f"):
    return f"{100 * np.mean(found):{style}}" if (found := list(map(bool, flags))) else "-"


def median(values, style=".1f"):
    return f"{np.median(found):{style}}" if (found := list(values)) else "-"


def commit():
    """Of the package that was imported, which need not be this checkout's."""

    def git(*arguments):
        command = ["git", "-C", PACKAGE.parent, *arguments]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()

    try:
        git("ls-files", "--error-unmatch", PACKAGE.name)
        changed = git("status", "--porcelain", PACKAGE.name, "benchmarks")
        return f"commit `{git('rev-parse', '--short', 'HEAD')}`" + " with uncommitted changes" * bool(changed)
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"


def stamp():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"*Measured at {commit()}, with Python {platform.python_version()}, SciPy {version('scipy')} and "
        f"NumPy {version('numpy')}, on {model[1] if model else platform.machine()} "
        f"({os.cpu_count()} cores, {platform.system()}).*"
    )


def replace(document, marker, text):
    """Put the text between <!-- marker --> and <!-- /marker -->."""
    path, begin, end = ROOT / document, f"<!-- {marker} -->", f"<!-- /{marker} -->"
    before, _, rest = path.read_text("utf-8").partition(begin)
    _, found, after = rest.partition(end)
    if found:
        path.write_text(f"{before}{begin}\n\n{text}\n\n{end}{after}", "utf-8")
    print(f"Wrote {marker} in {document}." if found else f"{document} has no {begin} and {end}: not written.")


def picture(suite, runs, folder):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    suite.draw(runs, figure)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(folder / f"{suite.PICTURE}.png", dpi=100)
