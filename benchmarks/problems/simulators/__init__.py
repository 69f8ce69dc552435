"""Design problems on real simulators, whose noise is their own. They need the `simulators` extra.

The reference optima `f_star` were found by SLSQP with central differences from three starting points or, for
the subclasses of `SimOpt`, by a search with many samples. No script here repeats those solves. The last five
problems in SIMULATIONS were posed by other people.
"""

from .discretized import Ignition, Pid, Plate
from .jet import Jet, JetAtOnce
from .monte_carlo import Chance, Contamination, Facilities, Newsvendor, San

SIMULATIONS = {
    problem.__name__: problem
    for problem in (Ignition, Plate, Pid, San, Chance, Newsvendor, Contamination, Facilities, Jet, JetAtOnce)
}
