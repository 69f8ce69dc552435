"""Independent random streams for the copies of the user's functions.

All copies of a seeded generator would produce the same draws, which would hide the noise from the noise
estimator. So we observe which generators change their state while the calling process evaluates the
functions. Before each task, a worker reseeds its copies of those generators with

    seed = hash(state of the generator in the calling process, serial number of the task, x).

The seeds thus follow from the user's own seed, and a seeded solve gives the same result with any number of
worker processes.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..adapters import Adapter, Call
from .generator_search import AccessPath, find_generators, follow_path

# A generator is reseeded if its state has changed during at least this many tasks. A function that draws only
# once, to set itself up, is repeatable, and its copies must make the same draws.
MIN_DRAWING_TASKS = 2

# Seeds have 128 bits, so that the chance of two equal ones is negligible.
STREAM_SEED_BYTES = 16


@dataclass(frozen=True)
class Stream:
    """How a worker is to reseed one generator before one task."""

    paths: Sequence[AccessPath]  # all known paths to the generator
    original: tuple[int, int]  # the pid of the calling process, and the id of the generator in it
    seed: int

    def reseed(self, adapters: Sequence[Adapter]) -> bool:
        """Reseed the generator in this copy of the functions. Return whether its draws are now independent.

        Every path is followed, because in a worker they may lead to separate copies, or to nothing.
        """
        is_independent = False
        for path in self.paths:
            with contextlib.suppress(AttributeError, LookupError, TypeError, ValueError):
                generator = follow_path(adapters, path)
                # A cluster of threads may use the user's own generator, which must be left as it is.
                is_original = (os.getpid(), id(generator)) == self.original
                if is_original:
                    is_independent = True
                else:
                    is_independent |= _try_to_reseed(generator, self.seed)
        return is_independent


@dataclass
class _TrackedGenerator:
    generator: Any  # the user's own object
    paths: list[AccessPath]  # all known paths to it
    state: bytes  # its state after the last task in the calling process
    n_drawing_tasks: int  # the number of such tasks during which the state changed


class GeneratorTracker:
    """Learns which generators the functions draw from, by observing the tasks in the calling process."""

    def __init__(self, adapters: Sequence[Adapter]) -> None:
        self._adapters = adapters
        self._tracked: dict[int, _TrackedGenerator] = {}  # by the id of the generator
        self._n_observed: Counter[Call] = Counter()  # how often the calling process has made each call
        self._task_numbers = itertools.count()
        self._track_new_generators(n_drawing_tasks=0)

    def has_observed(self, calls: Sequence[Call]) -> bool:
        """Whether the calling process has made these calls often enough for them to go to the workers.

        Once is enough, unless a generator has been drawn from too few times to tell noise from a set-up.
        Calls that were replayed from the journal do not count.
        """
        is_undecided = any(
            0 < tracked.n_drawing_tasks < MIN_DRAWING_TASKS for tracked in self._tracked.values()
        )
        n_required = MIN_DRAWING_TASKS if is_undecided else 1
        return all(self._n_observed[call] >= n_required for call in calls)

    def record_task(self, calls: Sequence[Call]) -> None:
        """Record that the calling process has just executed a task with these calls."""
        for tracked in self._tracked.values():
            state = _generator_state(tracked.generator)
            if state != tracked.state:
                tracked.n_drawing_tasks += 1
            tracked.state = state
        if any(self._n_observed[call] == 0 for call in calls):
            # The first call of a function may create generators. We assume that it also drew from them.
            self._track_new_generators(n_drawing_tasks=1)
        self._n_observed.update(calls)

    def streams_for_task(self, x: Array) -> list[Stream]:
        """The streams for the next task that goes to a worker, which is at the point x."""
        task_bytes = str(next(self._task_numbers)).encode() + x.tobytes()
        return [
            Stream(
                paths=tracked.paths,
                original=(os.getpid(), generator_id),
                seed=_hash_to_seed(tracked.state + task_bytes),
            )
            for generator_id, tracked in self._tracked.items()
            if tracked.n_drawing_tasks >= MIN_DRAWING_TASKS
        ]

    def _track_new_generators(self, n_drawing_tasks: int) -> None:
        """Search the functions for generators and paths. New generators start with this count of tasks."""
        for generator, path in find_generators(self._adapters):
            if id(generator) not in self._tracked:
                self._tracked[id(generator)] = _TrackedGenerator(
                    generator=generator,
                    paths=[],
                    state=_generator_state(generator),
                    n_drawing_tasks=n_drawing_tasks,
                )
            paths = self._tracked[id(generator)].paths
            if path not in paths:
                paths.append(path)


def _generator_state(generator: Any) -> bytes:
    """The state of a generator, in a form that can be compared and hashed."""
    if isinstance(generator, random.Random):
        return _state_to_bytes(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return _state_to_bytes(generator.get_state(legacy=False))
    return _state_to_bytes(generator.state)


def _state_to_bytes(state: Any) -> bytes:
    if isinstance(state, dict):
        return b",".join(map(_state_to_bytes, state.values()))
    if isinstance(state, np.ndarray):
        return state.tobytes()
    return repr(state).encode()


def _hash_to_seed(entropy: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(entropy, digest_size=STREAM_SEED_BYTES).digest(), "little")


def _try_to_reseed(generator: Any, seed: int) -> bool:
    """Reseed a generator in place, and return whether that is possible.

    It is not for a SeedSequence, whose state is read-only. A function may spawn from one in each call.
    """
    if isinstance(generator, random.Random):
        generator.seed(seed)
    elif isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        bit_generator_type = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
        reseeded = np.random.RandomState(bit_generator_type(seed))
        generator.set_state(reseeded.get_state(legacy=False))
    else:
        return False
    return True
