"""Oztoprak and Byrd's noise-tolerant SQP method, for ``scipy.optimize.minimize(..., method=rsqp)``."""

import importlib as _importlib
import typing as _typing

__version__ = "0.2.0"
__all__ = [
    "Optimizer",
    "Simulation",
    "Termination",
    "__version__",
    "estimate_noise",
    "instead_of_slsqp",
    "plot_history",
    "rsqp",
]

if _typing.TYPE_CHECKING:
    from ._evaluation.simulation import Simulation
    from ._interface.estimate import estimate_noise
    from ._interface.method import rsqp
    from ._interface.optimizer import Optimizer
    from ._interface.plot import plot_history
    from ._interface.substitute import instead_of_slsqp
    from ._sqp.status import Termination
else:
    # Each public name is imported on first use. Every worker process imports this package, and would
    # otherwise spend most of its start-up importing SciPy and the subproblem solvers, which it never calls.
    _DEFINING_MODULE = {
        "Optimizer": "._interface.optimizer",
        "Simulation": "._evaluation.simulation",
        "Termination": "._sqp.status",
        "estimate_noise": "._interface.estimate",
        "instead_of_slsqp": "._interface.substitute",
        "plot_history": "._interface.plot",
        "rsqp": "._interface.method",
    }

    def __getattr__(name: str) -> object:
        if name not in _DEFINING_MODULE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _importlib.import_module(_DEFINING_MODULE[name], __name__)
        value = getattr(module, name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
