"""Parallel evaluation for the option `workers`.

The *caller* is the process that called minimize. `dispatch` sends `tasks` from there to a pool, which is
either the user's map (`maps`) or processes of our own (`processes`, with `launch` and `reaper`). A worker in
another process calls an unpickled copy of the user's functions (`copies`). `streams`, with
`generator_search`, gives the copies independent random numbers. `agreement` tests that they compute the same
values as the originals.

Worker processes may import any of these modules except `dispatch`. To keep their start-up short, those
modules must not import SciPy.
"""
