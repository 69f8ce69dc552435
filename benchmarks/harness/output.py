"""Markdown tables and small pictures."""

from __future__ import annotations

import io
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import rsqp_scipy

RESULTS = Path(__file__).parents[1] / "results"  # ignored by git
IMAGES = Path(__file__).parents[2] / "docs" / "images"
MOST_BYTES = 60_000
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, ORANGE, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#555555"
SKY = "#56b4e9"


def print_versions() -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("scipy", "numpy"))
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(
        f"rsqp-scipy {rsqp_scipy.__version__}, {packages}, Python {platform.python_version()}, {machine}.\n"
    )


def print_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """The rows share their keys, which head the columns."""
    if not rows:
        return
    cells = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"### {title}\n")
    for line in cells:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths)) + " |")
    print()


def percent(flags: Iterable[Any]) -> str:
    return f"{100 * np.mean(found):.1f}" if (found := list(map(bool, flags))) else "-"


def median(values: Iterable[float], style: str = ".1f") -> str:
    return f"{np.median(found):{style}}" if (found := list(values)) else "-"


def panels(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for axes in grid.flat:
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def save(figure: Figure, name: str, publish: bool) -> None:
    """Only a full form publishes its picture. A palette keeps the file small."""
    path = (IMAGES if publish else RESULTS) / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=100)
    picture = Image.open(drawn).convert("RGB")
    for colours in (256, 64, 32, 16):
        picture.quantize(colours, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
        if path.stat().st_size < MOST_BYTES:
            break
    print(f"Wrote {os.path.relpath(path)} ({path.stat().st_size / 1000:.0f} kB).")
