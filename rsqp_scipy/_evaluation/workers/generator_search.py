"""Finds the random generators that the user's functions can refer to.

The search is breadth-first. It starts at the functions, their `args` and the two global generators, and
follows closures, globals, attributes and containers. Each generator is identified by its access paths from
those roots. The same paths lead to its counterpart in a worker, whether that came in a pickle or was created
by the import of a module.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import random
import sys
import types
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..adapters import Adapter

# The steps from the roots to an object. A string is an attribute, and a 1-tuple is a subscript. For example,
# ((2,), "rng") stands for roots[2].rng.
AccessPath = tuple[str | tuple[Any], ...]

# The search ends after this many objects, to bound its time.
MAX_SEARCHED_OBJECTS = 20_000

# For the same reason, it looks at only this many items of a list, tuple or dictionary.
MAX_SEARCHED_ITEMS = 1000

# The objects that have a random state. A numpy.random.Generator keeps its state in a BitGenerator.
_GENERATOR_TYPES = (np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random)

# These are not searched. SystemRandom is a random.Random, but has no state that a copy could repeat.
_LEAF_TYPES = (int, float, complex, str, bytes, type(None), np.generic, np.ndarray, random.SystemRandom)

# The packages that are assumed to contain no generators or settings of the user's.
_LIBRARY_PACKAGES = {*sys.stdlib_module_names, "numpy", "scipy", "rsqp_scipy"} - {"__main__"}

# For library types, the attributes to follow that are not in an instance's __dict__.
_BUILTIN_ATTRIBUTES: dict[type, tuple[str, ...]] = {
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


def is_library_module(name: str | None) -> bool:
    """Whether a module belongs to the standard library, NumPy, SciPy or this package."""
    if name is None:
        return False
    package = name.partition(".")[0]
    return package in _LIBRARY_PACKAGES


def find_generators(adapters: Sequence[Adapter]) -> Iterator[tuple[Any, AccessPath]]:
    """Yield each generator with its access path. One that several objects refer to comes once for each."""
    objects: deque[tuple[Any, AccessPath]] = deque([(_roots(adapters), ())])
    # Modules are searched last, because one of them can lead to a whole library.
    modules: deque[tuple[Any, AccessPath]] = deque()
    visited: dict[int, Any] = {}  # The values keep the objects alive, so that no id is reused.
    while (objects or modules) and len(visited) < MAX_SEARCHED_OBJECTS:
        item, path = objects.popleft() if objects else modules.popleft()
        if issubclass(type(item), _GENERATOR_TYPES):
            yield item, path
        if id(item) in visited:
            continue
        visited[id(item)] = item
        with contextlib.suppress(Exception):  # If an object cannot be inspected, we skip the rest of it.
            for steps, referent in _referents(item):
                if type(referent) is types.ModuleType:
                    modules.append((referent, path + steps))
                elif not issubclass(type(referent), _LEAF_TYPES):
                    objects.append((referent, path + steps))


def follow_path(adapters: Sequence[Adapter], path: AccessPath) -> Any:
    """The object to which an access path leads from these adapters."""
    item: Any = _roots(adapters)
    for step in path:
        if isinstance(step, str):
            item = getattr(item, step)
        else:
            (key,) = step
            item = item[key]
    return item


def _roots(adapters: Sequence[Adapter]) -> list[Any]:
    """Methods of the two global generators, which any library may draw from, and the user's functions."""
    functions = [(adapter.fun, adapter.jac, adapter.args) for adapter in adapters]
    return [np.random.random_sample, random.random, *functions]


def _referents(item: Any) -> Iterator[tuple[AccessPath, Any]]:
    """The objects that `item` refers to directly, each with the steps that lead to it.

    No property of the user's is evaluated. Types are tested by `type(item)`, because `isinstance` would read
    `item.__class__`, which may be one.
    """
    item_type = type(item)
    if issubclass(item_type, dict):
        for key, value in list(itertools.islice(item.items(), MAX_SEARCHED_ITEMS)):
            if type(key) in (str, int):
                subscript = (key,)
                yield (subscript,), value
    elif issubclass(item_type, (list, tuple)):
        for index, value in enumerate(item[:MAX_SEARCHED_ITEMS]):
            subscript = (index,)
            yield (subscript,), value
    elif issubclass(item_type, type):
        if not is_library_module(item.__module__):
            yield from _namespace_referents(item)
            yield ("__bases__",), item.__bases__
    elif issubclass(item_type, types.ModuleType):
        if not is_library_module(item.__name__):
            yield from _namespace_referents(item)
    else:
        yield from _instance_referents(item)


def _namespace_referents(namespace: type | types.ModuleType) -> Iterator[tuple[AccessPath, Any]]:
    """The members of a class or module. The paths go through __dict__, which bypasses descriptors."""
    for name, value in list(vars(namespace).items()):
        yield ("__dict__", (name,)), value


def _instance_referents(item: Any) -> Iterator[tuple[AccessPath, Any]]:
    """The attributes of an object, its class if that is the user's, and the globals of a user's function."""
    item_type = type(item)
    if item_type is types.FunctionType and not is_library_module(item.__module__):
        for name in sorted(_names_used_by(item.__code__)):
            yield ("__globals__", (name,)), item.__globals__.get(name)
    attribute_names = [name for base in item_type.__mro__ for name in _BUILTIN_ATTRIBUTES.get(base, ())]
    if not is_library_module(item_type.__module__):
        yield ("__class__",), item_type
        attribute_names += _slot_names(item_type)
    for name in attribute_names:
        yield (name,), getattr(item, name, None)
    # This comes last, as it raises an AttributeError for an object without a __dict__.
    instance_dict = object.__getattribute__(item, "__dict__")
    for name, value in list(instance_dict.items()):
        yield (name,), value


def _slot_names(cls: type) -> list[str]:
    """The names of the __slots__ of a class and its bases."""
    return [
        name
        for base in cls.__mro__
        for name, member in vars(base).items()
        if type(member) is types.MemberDescriptorType
    ]


def _names_used_by(code: types.CodeType) -> set[str]:
    """The names of the globals and attributes in a code object and in the functions nested in it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names_used_by(constant)
    return names
