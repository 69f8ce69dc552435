"""Kills worker processes and whatever they have launched, even if the calling process was killed itself.

On POSIX systems each worker leads a process group, through which its children can be killed after it has
crashed. Processes are kept as `psutil.Process` objects, which detect that a pid has been reused.
"""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import time
from collections.abc import Sequence

import psutil

# The reaper tests at this interval whether the calling process is still alive.
CALLER_LIVENESS_SECONDS = 0.2


def start_process_group() -> None:
    """Make this process the leader of a new session and process group, where the system has them."""
    if sys.platform != "win32":
        os.setsid()


def with_descendants(pids: Sequence[int]) -> list[psutil.Process]:
    """Those of the processes that exist, each followed by its descendants."""
    found = []
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            found.append(process)
            found += process.children(recursive=True)
    return found


def kill(processes: Sequence[psutil.Process]) -> None:
    """Kill these processes, their descendants and the groups that they lead. Failures are ignored."""
    descendants = _suspend_and_list_descendants(processes)
    for process in [*processes, *descendants]:
        with contextlib.suppress(OSError):
            _kill_group_of(process)
        with contextlib.suppress(psutil.Error):
            process.kill()


def _suspend_and_list_descendants(processes: Sequence[psutil.Process]) -> list[psutil.Process]:
    """Suspend these processes and their descendants, and return the descendants.

    Each parent is suspended before its children are listed, so that it cannot launch one that we miss.
    """
    descendants = []
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.suspend()
            children = process.children()
            descendants += children
            descendants += _suspend_and_list_descendants(children)
    return descendants


def _kill_group_of(leader: psutil.Process) -> None:
    """Kill the process group with this leader's pid, unless that pid now belongs to another process."""
    if sys.platform != "win32":
        pid_was_reused = not leader.is_running() and psutil.pid_exists(leader.pid)
        if not pid_was_reused:
            os.killpg(leader.pid, signal.SIGKILL)


def reap(caller_pid: int, worker_pids: Sequence[int]) -> None:
    """The program of the reaper process: wait until the calling process has died, and kill the workers.

    A thread in each worker could not do this, because compiled code can keep the interpreter lock for good.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Windows, Ctrl-C reaches every process of the console.
    start_process_group()
    workers = with_descendants(worker_pids)
    with contextlib.suppress(psutil.NoSuchProcess):
        caller = psutil.Process(caller_pid)
        while caller.is_running() and caller.status() != psutil.STATUS_ZOMBIE:
            time.sleep(CALLER_LIVENESS_SECONDS)
    kill(workers)
