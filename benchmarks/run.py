"""Compare rsqp with other solvers, and print the tables of docs/benchmarks.md, which defines the terms.

    python benchmarks/run.py --write                       every suite whose extra is installed
    python benchmarks/run.py constrained --cases noisy --solvers rsqp --misses
    python benchmarks/run.py simulators --only Plate       list each solve of one problem

The results are cached in benchmarks/results. A solve is repeated when the version of SciPy or NumPy changes,
and a solve of rsqp also when its source changes. After a change to a suite or a problem, pass --fresh.
The exit status is 1 if rsqp has a fault.
"""

import os

# Times are measured on one thread. These variables take effect only if they are set before NumPy loads.
for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "RAYON"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import argparse  # noqa: E402
from importlib import import_module  # noqa: E402
from importlib.util import find_spec  # noqa: E402
from typing import NamedTuple  # noqa: E402

from harness import jobs, report, solvers  # noqa: E402


class Requirements(NamedTuple):
    pip_arguments: str  # what to type after "pip install"
    modules: tuple[str, ...]  # the modules that can be imported after that


BENCHMARKS_EXTRA = Requirements('".[benchmarks]"', ("casadi", "optiprofiler", "matplotlib"))
SIMULATORS_EXTRA = Requirements(
    '".[simulators]" && pip install --no-deps gemseo==6.3.3',
    ("cantera", "skfem", "simopt", "gemseo", "matplotlib"),
)
APPLICATIONS_EXTRA = Requirements(
    '".[applications]"', ("control", "dymos", "floris", "openaerostruct", "qiskit_algorithms")
)

# Each name is that of a module in suites/, and of the markers around its tables in docs/benchmarks.md.
SUITES = {
    "simulators": SIMULATORS_EXTRA,
    "ask_and_tell": SIMULATORS_EXTRA,
    "constrained": BENCHMARKS_EXTRA,
    "unconstrained": BENCHMARKS_EXTRA,
    "applications": APPLICATIONS_EXTRA,
    "accuracy": BENCHMARKS_EXTRA,
    "speed": BENCHMARKS_EXTRA,
    "paper": BENCHMARKS_EXTRA,
}

# The suites that supply the README's table.
HEADLINE_SUITES = ("simulators", "constrained")


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)} (default: all)")
    add("--write", action="store_true", help="rewrite the tables and pictures of the documents")
    add("--quick", action="store_true", help="a few solves of each suite, to see that it works")
    add("--only", nargs="+", metavar="PROBLEM", help="only these problems, and list their solves")
    add("--cases", nargs="+", metavar="CASE", help="only these cases, as --misses names them")
    add("--solvers", nargs="+", metavar="SOLVER", help="only these solvers")
    add("--seed", type=int, default=0, help="added to every seed, for other solves than the published ones")
    add("--misses", action="store_true", help="list the solves that missed their suite's criterion")
    add("--fresh", nargs="*", metavar="SOLVER", help="ignore the cache, for these solvers or for all")
    add("--jobs", type=int, default=os.cpu_count(), help="processes (default: one for each core)")
    args = parser.parse_args()

    unknown_suites = set(args.suites) - set(SUITES)
    if unknown_suites:
        parser.error(f"no such suite: {', '.join(sorted(unknown_suites))}. Choose from {', '.join(SUITES)}")
    differs_from_published = any([args.quick, args.only, args.cases, args.solvers, args.seed])
    if args.write and differs_from_published:
        parser.error("--write takes whole suites: drop --quick, --only, --cases, --solvers and --seed")
    if args.jobs < 1 or args.seed < 0:
        parser.error("--jobs must be at least 1, and --seed at least 0")
    return args


def selected_jobs(suite, args):
    """The suite's jobs that pass the filters of the command line, with --seed added to their seeds."""
    selected = suite.jobs(args.quick)
    if args.only:
        selected = [job for job in selected if job.problem in args.only]
    if args.cases:
        selected = [job for job in selected if job.case in args.cases]
    if args.solvers:
        selected = [job for job in selected if job.solver in args.solvers]
    return [job._replace(seed=job.seed + args.seed) for job in selected]


def solvers_to_repeat(selected, args):
    """The solvers whose cached records are ignored."""
    # args.fresh is None without --fresh, and an empty list if --fresh names no solver.
    if args.quick or args.fresh == []:
        return {job.solver for job in selected}
    if args.fresh is None:
        return set()
    return set(args.fresh)


def is_rsqp_fault(job, record):
    return job.solver == "rsqp" and "fault" in record


def list_solves(records, args):
    """Print the records that --only or --misses asks for, and every fault of rsqp."""
    for job, record in records.items():
        requested = args.only or (args.misses and record["missed"])
        if requested or is_rsqp_fault(job, record):
            fields = [
                f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
                for key, value in record.items()
            ]
            print(f"{job.case:10} {job.problem:14} {job.solver:12} seed={job.seed}", *fields)


def run_suite(name, args, provenance):
    """Run one suite and report on it. Return its records by job, which are empty if nothing was run."""
    requirements = SUITES[name]
    missing = [module for module in requirements.modules if not find_spec(module)]
    needs_only_scipy = args.quick and name in ("simulators", "ask_and_tell")
    if missing and not needs_only_scipy:
        print(f"Skipped {name}, for want of {', '.join(missing)}: pip install {requirements.pip_arguments}\n")
        return {}

    suite = import_module(f"suites.{name}")
    selected = selected_jobs(suite, args)
    if not selected:
        return {}
    records = jobs.measure(suite, selected, args.jobs, solvers_to_repeat(selected, args))

    tables = suite.report(records)
    print(f"## {name}\n\n{tables}\n", flush=True)
    list_solves(records, args)
    if args.write:
        report.replace_between_markers("docs/benchmarks.md", name, f"{tables}\n\n{provenance}")
    if hasattr(suite, "draw") and not missing:
        if args.write:
            report.save_picture(suite, records, report.ROOT / "docs" / "images")
        elif args.quick:
            report.save_picture(suite, records, jobs.RESULTS_FOLDER)
    return records


def report_headline(records_by_suite, args, provenance):
    """Print the README's table, and write it with --write, if all the suites that supply it were run."""
    if not all(name in records_by_suite for name in HEADLINE_SUITES):
        if args.write:
            print("The README's table is left as it is: it needs simulators and constrained in one command.")
        return
    lines = []
    for name in HEADLINE_SUITES:
        lines += import_module(f"suites.{name}").headline(records_by_suite[name])
    table = report.table(lines)
    print(f"## headline\n\n{table}\n")
    if args.write:
        report.replace_between_markers("README.md", "headline", f"{table}\n\n{provenance}")


def main():
    """Return the exit status, or an error message."""
    args = parse_arguments()
    provenance = report.provenance()
    solvers.warm_up()
    records_by_suite = {}
    for name in args.suites or SUITES:
        records = run_suite(name, args, provenance)
        if records:
            records_by_suite[name] = records
    if not records_by_suite:
        return "Nothing was run: no installed suite has such a problem, case and solver."
    report_headline(records_by_suite, args, provenance)
    print(provenance)
    for records in records_by_suite.values():
        if any(is_rsqp_fault(job, record) for job, record in records.items()):
            return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
