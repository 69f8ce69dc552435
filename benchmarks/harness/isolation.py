"""Each job in a child process, so that a hang or a crash in compiled code costs one run. Needs `fork`."""

from __future__ import annotations

import os
import pickle
import signal
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing import get_context
from typing import TypeVar

from tqdm import tqdm

Job = TypeVar("Job")
Answer = TypeVar("Answer")


def isolated_map(
    function: Callable[[Job], Answer], jobs: Sequence[Job], processes: int, seconds: int, label: str
) -> Iterator[tuple[Job, Answer | None]]:
    """Each job and its answer, in order. The answer is None after an exception, a crash or `seconds`."""
    if not jobs:
        return
    with get_context("fork").Pool(processes) as pool:
        answers = pool.imap(partial(_isolated, function, seconds), jobs)
        # Jobs differ widely in length, so the estimate uses the mean rate.
        for index, answer in enumerate(tqdm(answers, label, len(jobs), unit="run", smoothing=0)):
            yield jobs[index], answer


def _isolated(function: Callable[[Job], Answer], seconds: int, job: Job) -> Answer | None:
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            signal.alarm(seconds)
            warnings.simplefilter("ignore")
            with os.fdopen(writer, "wb") as pipe:
                pipe.write(pickle.dumps(function(job)))
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)
    os.close(writer)
    with os.fdopen(reader, "rb") as pipe:
        answer = pipe.read()
    _, status = os.waitpid(child, 0)
    return pickle.loads(answer) if answer and status == 0 else None
