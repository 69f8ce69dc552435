"""Solve one noisy problem with SLSQP and with rsqp, and print the results.

The problem is to find the point of the unit disc that is nearest to (3, 4). Its solution is (0.6, 0.8).
"""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from rsqp_scipy import rsqp

SOLUTION = np.array([0.6, 0.8])
NOISE_LEVEL = 1e-4


def solve(method: object, **options: object) -> OptimizeResult:
    rng = np.random.default_rng(0)

    def squared_distance(x: np.ndarray) -> float:
        return (x[0] - 3) ** 2 + (x[1] - 4) ** 2 + rng.uniform(-NOISE_LEVEL, NOISE_LEVEL)

    def inside_disc(x: np.ndarray) -> float:
        return 1 - x @ x + rng.uniform(-NOISE_LEVEL, NOISE_LEVEL)

    disc = {"type": "ineq", "fun": inside_disc}
    return minimize(squared_distance, [0.0, 0.0], method=method, constraints=disc, options=options)


def report(name: str, result: OptimizeResult) -> None:
    x = [f"{value:.5f}" for value in result.x]
    fun = f"{result.fun:.5f}"
    if "x_error" in result:
        x = [f"{value} +/- {error:.5f}" for value, error in zip(x, result.x_error)]
        fun += f" +/- {result.fun_error:.5f}"
    distance = np.linalg.norm(result.x - SOLUTION)
    print(f"\n{name}: success={result.success} after {result.nfev} calls, off by {distance:.1e}")
    print(f"  x = [{', '.join(x)}]\n  fun = {fun}")


if __name__ == "__main__":
    print(f"The answer is x = {SOLUTION.tolist()}, fun = 16. The noise is 1e-4, and +/- is a 95% interval.")
    report("SLSQP", solve("SLSQP"))
    report("rsqp", solve(rsqp))
    report("rsqp with refine=300", solve(rsqp, refine=300))
