"""One noisy problem, by SLSQP and by rsqp: the point of the unit disc nearest to (3, 4) is (0.6, 0.8)."""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from rsqp_scipy import rsqp

ANSWER = np.array([0.6, 0.8])


def solve(method: object) -> OptimizeResult:
    rng = np.random.default_rng(0)

    def distance(x: np.ndarray) -> float:
        return (x[0] - 3) ** 2 + (x[1] - 4) ** 2 + rng.uniform(-1e-4, 1e-4)

    def inside(x: np.ndarray) -> float:
        return 1 - x @ x + rng.uniform(-1e-4, 1e-4)

    return minimize(distance, [0.0, 0.0], method=method, constraints={"type": "ineq", "fun": inside})


if __name__ == "__main__":
    print(f"answer  x = {ANSWER}")
    for name, method in (("SLSQP", "SLSQP"), ("rsqp", rsqp)):
        result = solve(method)
        off = np.linalg.norm(result.x - ANSWER)
        print(f"{name:7} x = {result.x.round(4)}, off by {off:.1e}", end=", ")
        print(f"success={result.success}, {result.nfev} calls")
