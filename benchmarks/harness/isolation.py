"""Jobs in child processes, so that a hang or a crash in compiled code costs one run. Needs `fork`."""

from __future__ import annotations

import os
import pickle
import signal
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from multiprocessing import get_context
from typing import TypeVar

from tqdm import tqdm

Job = TypeVar("Job")
Answer = TypeVar("Answer")


def isolated_map(
    function: Callable[[Job], Answer],
    jobs: Sequence[Job],
    processes: int,
    seconds: int,
    label: str,
    together: int = 1,
) -> Iterator[tuple[Job, Answer | None]]:
    """Each job and its answer, in order. The answer is None after an exception, a crash or `seconds`.

    Up to `together` jobs share a process, as a new one can cost more than a small solve.
    """
    if not jobs:
        return
    groups = [jobs[start : start + together] for start in range(0, len(jobs), together)]
    with get_context("fork").Pool(processes) as pool:
        answers = chain.from_iterable(pool.imap(partial(_isolated, function, seconds), groups))
        # Jobs differ widely in length, so the estimate uses the mean rate.
        for index, answer in enumerate(tqdm(answers, label, len(jobs), unit="run", smoothing=0)):
            yield jobs[index], answer


def _isolated(function: Callable[[Job], Answer], seconds: int, jobs: Sequence[Job]) -> list[Answer | None]:
    if not jobs:
        return []
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            warnings.simplefilter("ignore")
            with os.fdopen(writer, "wb") as pipe:
                for job in jobs:
                    signal.alarm(seconds)
                    pipe.write(pickle.dumps(function(job)))
                    pipe.flush()
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)
    os.close(writer)
    answers: list[Answer | None] = []
    with os.fdopen(reader, "rb") as pipe, suppress(EOFError, pickle.UnpicklingError):
        while len(answers) < len(jobs):
            answers.append(pickle.load(pipe))
    os.waitpid(child, 0)
    if len(answers) < len(jobs):
        answers.append(None)
    return answers + _isolated(function, seconds, jobs[len(answers) :])
