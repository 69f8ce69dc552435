"""The benchmark suites, with one module for each section of docs/benchmarks.md.

A *job* names one solve by its case, problem, solver and seed. Its *record* is a dict of scores that JSON can
store. Every record has the key `missed`, which is true if the solve did not meet the suite's criterion. If a
job raised an exception, crashed or ran out of time, its record has only `missed` and the message `fault`.

Each suite defines:

    JOBS_PER_PROCESS   how many jobs may run one after another in the same process
    TIME_LIMIT         the seconds that each job may take
    jobs(quick)        the list of jobs, which is short if `quick` is true
    prepare(problem)   the work that is done once for a problem before its jobs, and is not timed
    solve(job)         the job's record
    report(records)    the section's tables as Markdown, from a dict that maps each job to its record

A suite may also define:

    draw(records, figure)   which draws on a Matplotlib figure, to be saved as PICTURE_NAME.png
    headline(records)       the suite's lines of the README's table
    MEASURES_TIME = True    to run one job at a time, and never to use cached records
"""
