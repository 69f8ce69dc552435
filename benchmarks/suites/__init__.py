"""One module for each section of docs/benchmarks.md. Each defines:

    TOGETHER, SECONDS   how many jobs may share a process, and the time that each may take
    jobs(quick)         what to run
    prepare(problem)    work that is done once for a problem, before its jobs and off their clocks
    solve(job)          a run: a dict that JSON can hold, with `missed` if `--misses` should list it
    report(runs)        the section's tables, as Markdown

A suite may also define `draw(runs, figure)` with the name of its `PICTURE`, and `TIMED = True` to run in one
process and never from the cache. A run that raised, crashed or ran out of time has only `fault` and `missed`.
"""
