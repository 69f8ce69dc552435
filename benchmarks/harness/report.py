"""Format results as Markdown tables and pictures, and write them into the documents."""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import numpy as np

from .jobs import PACKAGE_FOLDER

ROOT = Path(__file__).parents[2]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {"rsqp": "#0072b2", "SLSQP": "#d55e00", "COBYLA": "#009e73", "COBYQA": "#cc79a7"}


def table(lines):
    """A Markdown table. Each line is a dict from column heading to cell, and all have the same keys."""
    if not lines:
        return "No solves."
    headings = list(lines[0])
    cells = [headings, ["---"] * len(headings)]
    cells += [line.values() for line in lines]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in cells)


def percent(flags, format_spec=".1f"):
    """The percentage of the flags that are true, as text, or "-" if there are no flags."""
    flags = [bool(flag) for flag in flags]
    if not flags:
        return "-"
    return format(100 * np.mean(flags), format_spec)


def median(values, format_spec=".1f"):
    """The median as text, or "-" if there are no values."""
    values = list(values)
    if not values:
        return "-"
    return format(np.median(values), format_spec)


def provenance():
    """The line below each table, which names the commit, the versions and the machine."""
    return (
        f"*Measured at {_describe_commit()}, with Python {platform.python_version()}, "
        f"SciPy {version('scipy')} and NumPy {version('numpy')}, on {_processor_name()} "
        f"({os.cpu_count()} cores, {platform.system()}).*"
    )


def _describe_commit():
    """The commit of the rsqp_scipy that was imported, which need not be the one in this checkout."""

    def git(*arguments):
        command = ["git", "-C", PACKAGE_FOLDER.parent, *arguments]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()

    try:
        git("ls-files", "--error-unmatch", PACKAGE_FOLDER.name)  # fails unless git tracks the package
        changed_files = git("status", "--porcelain", PACKAGE_FOLDER.name, "benchmarks")
        commit = git("rev-parse", "--short", "HEAD")
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"
    if changed_files:
        return f"commit `{commit}` with uncommitted changes"
    return f"commit `{commit}`"


def _processor_name():
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        match = re.search(r"model name\s*: (.*)", cpuinfo.read_text())
        if match:
            return match[1]
    return platform.machine()


def replace_between_markers(document, marker, text):
    """Put the text between <!-- marker --> and <!-- /marker --> in the file ROOT/document."""
    path = ROOT / document
    begin = f"<!-- {marker} -->"
    end = f"<!-- /{marker} -->"
    before, _, rest = path.read_text("utf-8").partition(begin)
    _, found_end, after = rest.partition(end)
    if not found_end:
        print(f"{document} has no {begin} and {end}: not written.")
        return
    path.write_text(f"{before}{begin}\n\n{text}\n\n{end}{after}", "utf-8")
    print(f"Wrote {marker} in {document}.")


def save_picture(suite, records, folder):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    suite.draw(records, figure)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(folder / f"{suite.PICTURE_NAME}.png", dpi=100)
