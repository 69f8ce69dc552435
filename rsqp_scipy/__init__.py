"""Oztoprak and Byrd's noise-tolerant SQP method, for ``scipy.optimize.minimize(..., method=rsqp)``."""

from ._interface.estimate import estimate_noise
from ._interface.method import rsqp
from ._sqp.verdict import Termination

__version__ = "0.1.0"
__all__ = ["Termination", "__version__", "estimate_noise", "rsqp"]
