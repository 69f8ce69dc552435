"""Results that were pickled with releases up to 0.2.0 look for `Termination` in this module."""

from .status import Termination

__all__ = ["Termination"]
