"""One noisy problem, by SLSQP and by rsqp: the point of the unit disc nearest to (3, 4) is (0.6, 0.8)."""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from rsqp_scipy import rsqp

ANSWER = np.array([0.6, 0.8])


def solve(method: object, **options: object) -> OptimizeResult:
    rng = np.random.default_rng(0)

    def distance(x: np.ndarray) -> float:
        return (x[0] - 3) ** 2 + (x[1] - 4) ** 2 + rng.uniform(-1e-4, 1e-4)

    def inside(x: np.ndarray) -> float:
        return 1 - x @ x + rng.uniform(-1e-4, 1e-4)

    disc = {"type": "ineq", "fun": inside}
    return minimize(distance, [0.0, 0.0], method=method, constraints=disc, options=options)


def report(name: str, result: OptimizeResult) -> None:
    x, fun = [f"{value:.5f}" for value in result.x], f"{result.fun:.5f}"
    if "x_error" in result:
        x = [f"{value} +/- {error:.5f}" for value, error in zip(x, result.x_error)]
        fun += f" +/- {result.fun_error:.5f}"
    off = np.linalg.norm(result.x - ANSWER)
    print(f"\n{name}: success={result.success} after {result.nfev} calls, off by {off:.1e}")
    print(f"  x = [{', '.join(x)}]\n  fun = {fun}")


if __name__ == "__main__":
    print(f"The answer is x = {ANSWER.tolist()}, fun = 16. The noise is 1e-4, and +/- is a 95% interval.")
    report("SLSQP", solve("SLSQP"))
    report("rsqp", solve(rsqp))
    report("rsqp with refine=300", solve(rsqp, refine=300))
