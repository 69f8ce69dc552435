"""The command line that the scripts share."""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any


def positive(word: str) -> int:
    if (number := int(word)) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {word}")
    return number


def new_parser(description: str, problems: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small sample, in seconds")
    if problems:
        parser.add_argument("--max-n", type=positive, help="only problems with at most this many variables")
        parser.add_argument("--every", type=positive, metavar="K", help="only every Kth of those")
        parser.add_argument("--only", nargs="+", metavar="NAME", help="only these problems")
        add_jobs(parser)
    return parser


def add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=positive, default=os.cpu_count(), help="processes (default: all cores)"
    )


def add_rerun(parser: argparse.ArgumentParser, solvers: Sequence[str]) -> None:
    ours = [solver for solver in solvers if solver.startswith("rsqp")]
    text = f"repeat the stored runs of these solvers (default: {' '.join(ours)}), or with no name of none"
    parser.add_argument("--rerun", nargs="*", choices=solvers, default=ours, metavar="SOLVER", help=text)


def budget(word: str) -> int:
    if (multiple := int(word)) < 2:
        raise argparse.ArgumentTypeError(
            f"must be at least 2, as n + 1 points give only a gradient, not {word}"
        )
    return multiple


def noise_level(word: str) -> float:
    if not 0 < (level := float(word)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {word}")
    return level


def apply_form(args: argparse.Namespace, form: Mapping[str, Any]) -> bool:
    """Fill in from `form` the options not given. True if this is a full form, unchanged."""
    given = {name for name in form if getattr(args, name) is not None}
    vars(args).update({name: value for name, value in form.items() if name not in given})
    return not (given or args.quick)


def describe_selection(args: argparse.Namespace, count: int) -> str:
    if args.only:
        return f"{count} chosen problems"
    return f"{count} problems with n ≤ {args.max_n}" + (f" (one in {args.every})" if args.every > 1 else "")
