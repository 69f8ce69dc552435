"""Measure rsqp beside its peers, and print the tables of docs/benchmarks.md, which defines the terms.

    python benchmarks/run.py --write                       every suite whose extra is installed
    python benchmarks/run.py rows --cases noisy --solvers rsqp --misses
    python benchmarks/run.py simulators --only Plate       each run on one problem

Runs are cached in benchmarks/results: a peer's until SciPy or NumPy changes, and rsqp's until its source does
too. After a change to a suite or a problem, pass --fresh. The exit status is 1 if rsqp has a fault.
"""

import os

for variable in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "RAYON"):  # before NumPy loads
    os.environ.setdefault(f"{variable}_NUM_THREADS", "1")

import argparse  # noqa: E402
from importlib import import_module  # noqa: E402
from importlib.util import find_spec  # noqa: E402

from harness import jobs, report, solvers  # noqa: E402

CUTEST = '".[benchmarks]"', "casadi optiprofiler matplotlib"
SUITES = {  # what pip must install, and the modules that show it has
    "simulators": (
        '".[simulators]" && pip install --no-deps gemseo==6.3.3',
        "cantera skfem simopt gemseo matplotlib",
    ),
    "rows": CUTEST,
    "no_rows": CUTEST,
    "applications": ('".[applications]"', "control dymos floris openaerostruct qiskit_algorithms"),
    "accuracy": CUTEST,
    "speed": CUTEST,
    "paper": CUTEST,
}


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)} (default: all)")
    add("--write", action="store_true", help="rewrite the tables and pictures of the documents")
    add("--quick", action="store_true", help="a few runs of each suite, to see that it works")
    add("--only", nargs="+", metavar="PROBLEM", help="only these problems, and list their runs")
    add("--cases", nargs="+", metavar="CASE", help="only these cases, as --misses names them")
    add("--solvers", nargs="+", metavar="SOLVER", help="only these solvers")
    add("--seed", type=int, default=0, help="added to every seed, for other runs than the published ones")
    add("--misses", action="store_true", help="list the runs that missed")
    add("--fresh", nargs="*", metavar="SOLVER", help="ignore the cache, for these solvers or for all")
    add("--jobs", type=int, default=os.cpu_count(), help="processes (default: one for each core)")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}. Choose from {', '.join(SUITES)}")
    if args.write and (args.quick or args.only or args.cases or args.solvers or args.seed):
        parser.error("--write takes whole suites: drop --quick, --only, --cases, --solvers and --seed")
    if args.jobs < 1 or args.seed < 0:
        parser.error("--jobs must be at least 1, and --seed at least 0")
    return args


def chosen(suite, args):
    filters = {"problem": args.only, "case": args.cases, "solver": args.solvers}
    return [
        job._replace(seed=job.seed + args.seed)
        for job in suite.jobs(args.quick)
        if all(not names or getattr(job, field) in names for field, names in filters.items())
    ]


def list_runs(runs, args):
    for job, run in runs.items():
        if args.only or (args.misses and run["missed"]) or (job.solver == "rsqp" and "fault" in run):
            values = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in run.items())
            print(f"{job.case:10} {job.problem:14} {job.solver:12} seed={job.seed}", *values)


def headline(measured):
    """The README's table, from the two suites that it draws on."""
    rows = [
        row
        for name in ("simulators", "rows")
        for row in import_module(f"suites.{name}").headline(measured[name])
    ]
    return report.table(rows)


def main():
    args, measured, stamp = arguments(), {}, report.stamp()
    solvers.warm_up()
    for name in args.suites or SUITES:
        install, modules = SUITES[name]
        missing = [module for module in modules.split() if not find_spec(module)]
        if missing and not (args.quick and name == "simulators"):  # its quick form needs only SciPy
            print(f"Skipped {name}, for want of {', '.join(missing)}: pip install {install}\n")
            continue
        suite = import_module(f"suites.{name}")
        if not (work := chosen(suite, args)):
            continue
        fresh = {job.solver for job in work} if args.fresh == [] or args.quick else args.fresh or ()
        runs = measured[name] = jobs.measure(suite, work, args.jobs, fresh)
        text = suite.report(runs)
        print(f"## {name}\n\n{text}\n", flush=True)
        list_runs(runs, args)
        if args.write:
            report.replace("docs/benchmarks.md", name, f"{text}\n\n{stamp}")
        if hasattr(suite, "draw") and not missing and (args.write or args.quick):
            report.picture(suite, runs, report.ROOT / "docs" / "images" if args.write else jobs.RESULTS)
    if not measured:
        return "Nothing was run: no installed suite has such a problem, case and solver."
    if {"simulators", "rows"} <= set(measured):
        print(f"## headline\n\n{headline(measured)}\n")
        if args.write:
            report.replace("README.md", "headline", f"{headline(measured)}\n\n{stamp}")
    elif args.write:
        print("The README's table is left as it is: it needs simulators and rows in one command.")
    print(stamp)
    return int(any("fault" in run for runs in measured.values() for run in jobs.pick(runs, solver="rsqp")))


if __name__ == "__main__":
    raise SystemExit(main())
