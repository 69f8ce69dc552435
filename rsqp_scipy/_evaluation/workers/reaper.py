"""Ends worker processes and whatever they launched, even if the calling process was killed."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import time
from collections.abc import Sequence

import psutil

POLL_SECONDS = 0.2


def lead_group() -> None:
    """Start a process group, which still names what this process launches after it has crashed."""
    if sys.platform != "win32":
        os.setsid()


def find(pids: Sequence[int]) -> list[psutil.Process]:
    """These processes and their descendants. Unlike a pid, a Process never comes to mean another one."""
    found = []
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            found.append(psutil.Process(pid))
            found += found[-1].children(recursive=True)
    return found


def _suspended(processes: Sequence[psutil.Process]) -> list[psutil.Process]:
    """Their descendants. Each parent is stopped first, lest it launch another after the list is made."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.suspend()
            found += [*(children := process.children()), *_suspended(children)]
    return found


def kill(processes: Sequence[psutil.Process]) -> None:
    """Kill these processes, their descendants and the groups that they lead. It never raises."""
    for process in [*processes, *_suspended(processes)]:
        with contextlib.suppress(OSError):
            if sys.platform != "win32" and (process.is_running() or not psutil.pid_exists(process.pid)):
                os.killpg(process.pid, signal.SIGKILL)
        with contextlib.suppress(psutil.Error):
            process.kill()


def reap(caller: int, pids: Sequence[int]) -> None:
    """Wait for the caller's death. This takes a process: compiled code can hold up a worker's threads."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Windows, Ctrl-C reaches every process of the console
    lead_group()
    workers = find(pids)
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(caller)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(POLL_SECONDS)
    kill(workers)
