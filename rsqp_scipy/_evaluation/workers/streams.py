"""Independent random streams for the copies of functions that hold a generator.

Every copy of a seeded generator would give the same draws, and so hide the noise from the estimator. We
track which generators the functions draw from in the calling process, and reseed those for each task. A
generator is named by its path from the functions, which also leads to it in a worker, whether it came there
in a pickle or by the import of its module.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import os
import random
import sys
import types
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..adapters import Adapter, Call

Path = tuple[str | tuple[Any], ...]  # attribute names, and keys as 1-tuples

MAX_OBJECTS = 20_000  # the search takes the nearest objects first, and stops here
MAX_ITEMS = 1000  # of one container
NOISY_DRAWS = 2  # a function that draws once, to set itself up, is repeatable: its copies must draw the same
_GENERATORS = (np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random)
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic, np.ndarray, random.SystemRandom)
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "rsqp_scipy"} - {"__main__"}
_LINKS: dict[type, tuple[str, ...]] = {
    np.random.Generator: ("bit_generator",),
    np.random.BitGenerator: ("seed_seq",),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    types.BuiltinMethodType: ("__self__",),
    types.CellType: ("cell_contents",),
    types.FunctionType: ("__closure__", "__defaults__", "__kwdefaults__"),
    types.MethodType: ("__self__", "__func__"),
}


@dataclass(frozen=True)
class Stream:
    """How one task is to reseed one generator."""

    paths: Sequence[Path]
    original: tuple[int, int]  # the process and the id of the user's own object
    seed: int

    def start(self, adapters: Sequence[Adapter]) -> bool:
        """Reseed the generator in this copy of the functions. Return whether that could be done."""
        started = False
        for path in self.paths:
            with contextlib.suppress(AttributeError, LookupError, TypeError, ValueError):
                found: Any = _roots(adapters)
                for step in path:
                    found = getattr(found, step) if isinstance(step, str) else found[step[0]]
                # A cluster of threads can share the user's own generator, which then needs no help.
                started |= (os.getpid(), id(found)) == self.original or _reseed(found, self.seed)
        return started


@dataclass
class _Tracked:
    generator: Any
    paths: list[Path]
    state: bytes
    draws: int  # the tasks during which its state changed


class GeneratorTracker:
    """Learns from the tasks that run in the calling process which generators the functions draw from."""

    def __init__(self, adapters: Sequence[Adapter]) -> None:
        self._adapters = adapters
        self._tracked: dict[int, _Tracked] = {}
        self._seen: Counter[Call] = Counter()
        self._serial = itertools.count()
        self._search(draws=0)

    def knows(self, calls: Sequence[Call]) -> bool:
        """Whether these functions have run here often enough to be sent away. Replays do not count."""
        undecided = any(0 < tracked.draws < NOISY_DRAWS for tracked in self._tracked.values())
        return all(self._seen[call] >= (NOISY_DRAWS if undecided else 1) for call in calls)

    def ran(self, calls: Sequence[Call]) -> None:
        for tracked in self._tracked.values():
            state = _state(tracked.generator)
            tracked.draws += state != tracked.state
            tracked.state = state
        if not all(self._seen[call] for call in calls):
            self._search(draws=1)  # a first call may create generators
        self._seen.update(calls)

    def streams(self, x: Array) -> list[Stream]:
        """The seeds follow from the user's own, so a seeded run repeats with any number of workers."""
        salt = f"{next(self._serial)}".encode() + x.tobytes()
        return [
            Stream(tracked.paths, (os.getpid(), key), _seed(tracked.state + salt))
            for key, tracked in self._tracked.items()
            if tracked.draws >= NOISY_DRAWS
        ]

    def _search(self, draws: int) -> None:
        for generator, path in _generators(_roots(self._adapters)):
            tracked = self._tracked.setdefault(
                id(generator), _Tracked(generator, [], _state(generator), draws)
            )
            if path not in tracked.paths:
                tracked.paths.append(path)


def _roots(adapters: Sequence[Adapter]) -> list[Any]:
    """The functions, and the two global generators, which any library may draw from."""
    return [np.random.random_sample, random.random, *((a.fun, a.jac, a.args) for a in adapters)]


def _generators(root: Any) -> Iterator[tuple[Any, Path]]:
    near: deque[tuple[Any, Path]] = deque([(root, ())])
    modules: deque[tuple[Any, Path]] = deque()  # they come last, as one can lead to a whole library
    seen: dict[int, Any] = {}
    while (near or modules) and len(seen) < MAX_OBJECTS:
        item, path = (near or modules).popleft()
        if issubclass(type(item), _GENERATORS):
            yield item, path
        if id(item) not in seen:
            seen[id(item)] = item
            with contextlib.suppress(Exception):  # an object that resists inspection is a dead end
                for steps, child in _children(item):
                    if not issubclass(type(child), _PLAIN):
                        queue = modules if type(child) is types.ModuleType else near
                        queue.append((child, path + steps))


def _children(item: Any) -> Iterator[tuple[Path, Any]]:
    """What an object refers to. No property runs, and the code of NumPy, SciPy and Python is left out."""
    kind = type(item)
    if issubclass(kind, dict):
        pairs = list(itertools.islice(item.items(), MAX_ITEMS))
        yield from ((((key,),), value) for key, value in pairs if type(key) in (str, int))
    elif issubclass(kind, (list, tuple)):
        yield from ((((i,),), value) for i, value in enumerate(item[:MAX_ITEMS]))
    elif issubclass(kind, (type, types.ModuleType)):
        is_class = issubclass(kind, type)
        if not in_library(item.__module__ if is_class else item.__name__):
            yield from ((("__dict__", (name,)), value) for name, value in list(vars(item).items()))
            yield ("__bases__",), item.__bases__ if is_class else None
    else:
        if kind is types.FunctionType and not in_library(item.__module__):
            for name in sorted(_names(item.__code__)):
                yield ("__globals__", (name,)), item.__globals__.get(name)
        links = [name for base in kind.__mro__ for name in _LINKS.get(base, ())]
        if not in_library(kind.__module__):
            yield ("__class__",), kind
            members = (pair for base in kind.__mro__ for pair in vars(base).items())
            links += [name for name, member in members if type(member) is types.MemberDescriptorType]
        yield from (((name,), getattr(item, name, None)) for name in links)
        attributes = object.__getattribute__(item, "__dict__")
        yield from (((name,), value) for name, value in list(attributes.items()))


def in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _state(generator: Any) -> bytes:
    if isinstance(generator, random.Random):
        return _flat(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return _flat(generator.get_state(legacy=False))
    return _flat(generator.state)


def _flat(state: Any) -> bytes:
    if isinstance(state, dict):
        return b",".join(map(_flat, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else repr(state).encode()


def _seed(entropy: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(entropy, digest_size=16).digest(), "little")


def _reseed(generator: Any, seed: int) -> bool:
    if isinstance(generator, random.Random):
        generator.seed(seed)
    elif isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
        generator.set_state(np.random.RandomState(kind(seed)).get_state(legacy=False))
    else:
        return False  # a SeedSequence that spawns a child for each call is read-only
    return True
