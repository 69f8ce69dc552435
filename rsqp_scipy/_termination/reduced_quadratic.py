"""Measure the Lagrangian's slope and curvature along the open directions.

A quasi-Newton matrix vouches only for the span of its recent steps, so here it merely suggests the axes. Each
is as long as it takes for L to rise by a set amount, which makes the measurement equally accurate along all.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqp3

from .._arrays import Array, Mask, max_or_zero
from .active_set import Inequalities
from .reduced_lagrangian import ReducedLagrangian

REACH = 0.5  # the longest axis, in typical sizes
WHOLE = 24  # up to so many directions, values measure the whole Hessian. Beyond, Lanczos's method is cheaper
PRODUCTS, FEW_PRODUCTS = 100, 12  # the most Lanczos steps: to close the directions, and for anything else
OFF = 30  # a curvature that is off its aim by this factor calls for an axis of another length
RESCALINGS, RETREAT = 10, 0.3  # of an axis: the tries, and the factor after a failed run
DISTINCT = 0.05  # a unit move adds a direction if so much of it lies outside the span of the others
NOISE_LEVELS = 4  # the most that noise adds to a miss
BENT, KINKED = 0.003, 0.03  # the misses, as shares of the rise, that tell these shapes
SLOPE_SHARE = 0.2  # the error of a slope may fake about the square of this share of the gain that matters
CHECK = 0.25  # the distance of the point that checks the parabola, in lengths of an axis


class Shape(IntEnum):
    """How L compares with its parabola."""

    PARABOLA = 0
    BENT = 1  # it rises faster further out, as in a curved valley or at a flat minimum
    KINKED = 2  # it rises as the distance does, and not as its square


class Quadratic(NamedTuple):
    """L(axes·w) − L(0) ≈ slope·w + Σ curvature·w²/2. The axes are moves, one in each column."""

    axes: Array
    slope: Array
    curvature: Array
    ended: Mask  # the axes that cannot usefully be longer
    shape: Shape = Shape.PARABOLA
    unseen: float = 0.0  # the most that the slope outside the axes can gain over the reach


def measure(L: ReducedLagrangian, frame: Array, rise: float, enough: float, first: bool) -> Quadratic | None:
    """L around the candidate, or None where runs fail.

    Along each column of `frame`, L is thought to rise by 1/2. The axes aim at this `rise`.
    Directions may stay unmeasured while their slope can gain less than `enough`.
    """
    directions, lengths, turn = np.linalg.svd(L.in_sizes(frame), full_matrices=False)
    wanted = np.maximum((2 * rise) ** 0.5 * lengths, L.shortest(directions))
    axes = frame @ turn.T * (np.minimum(wanted, REACH) / np.maximum(lengths, 1e-300))
    if L.has_gradients(axes, enough):
        return _by_gradients(L, axes, rise, enough)
    # At first, the candidate's own slope may stand in for the far side of an axis, if it errs little.
    return _by_values(L, axes, rise, enough, first * SLOPE_SHARE * (rise * enough) ** 0.5)


def _by_gradients(L: ReducedLagrangian, axes: Array, rise: float, enough: float) -> Quadratic | None:
    slope, errors, shapes = L.slope @ axes, L.slope_error(axes), [Shape.PARABOLA]

    def product(p: Array) -> tuple[Array, Array] | None:
        if (found := L.gradient_change(axes @ p)) is None:
            return None
        share, change, miss = found
        bend = abs(change @ axes @ p) / 2 + rise
        excess = max(abs(miss) - NOISE_LEVELS * L.noise - float(np.linalg.norm(errors * p)), 0.0) / bend
        shapes.append(Shape.KINKED if miss > 0 and excess > 4 * KINKED else Shape(bool(excess > 3 * BENT)))
        if abs(miss) - NOISE_LEVELS * L.noise > KINKED * (bend - rise) and L.hard.allow(-axes @ p):
            L.values(-(axes @ p)[None])  # x³ falls on one side only
        return share * p, change @ axes

    model = _lanczos(L, axes, slope, errors, L.hard.along(axes), product, rise, enough)
    return model and model._replace(shape=max(shapes))


def _by_values(
    L: ReducedLagrangian, axes: Array, rise: float, enough: float, error: float
) -> Quadratic | None:
    hard = L.hard.along(axes)
    U = np.eye(axes.shape[1])
    if not hard.allow(U).all():
        U = np.array([hard.roomier(u) for u in U])
        factor, order = dgeqp3(U.T / (np.linalg.norm(U, axis=1) + 1e-300))[:2]
        U = U[order[: np.count_nonzero(np.abs(factor.diagonal()) > DISTINCT)] - 1]
        U = U[np.linalg.norm(U, axis=1) > 1e-6]  # the limits close the other directions
    if not len(U):
        return Quadratic(axes[:, :0], np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))
    if (found := _parabolas(L, U @ axes.T, rise, error)) is None:
        return None
    moves, slope, bend, ended = found
    k, identity = slope.size, np.eye(slope.size)

    def mixed(first: Array, second: Array, first_bend: Array, second_bend: Array) -> Array:
        """firstᵀ·H·second, from L halfway between the two, which is inside the limits if they are."""
        t, values = L.near((first + second) / 2 @ moves)
        return (4 * values / t - 2 * (first + second) @ slope) / t - (first_bend + second_bend) / 2

    def product(p: Array) -> tuple[Array, Array] | None:
        (t,), (value,) = L.near(p[None] @ moves)
        changes = mixed(t * p[None], identity, 2 * (value - t * slope @ p), bend)
        return (t * p, changes) if np.isfinite(changes).all() else None

    if k > WHOLE:
        errors = np.full(k, L.noise)
        result = _lanczos(L, moves.T, slope, errors, L.hard.along(moves.T), product, rise, enough)
        return result and result._replace(shape=_shape(L, moves[:1], slope[:1], bend[:1, None], rise))
    H, (i, j) = np.diag(bend), np.triu_indices(k, 1)
    if i.size:
        H[i, j] = H[j, i] = mixed(identity[i], identity[j], bend[i], bend[j])
    if not np.isfinite(H).all():
        return None
    curvature, V = np.linalg.eigh(H)
    ended = ((V * V).T @ ended > 0.5) | _at_reach(L, moves.T @ V)
    return Quadratic(moves.T @ V, slope @ V, curvature, ended, _shape(L, moves, slope, H, rise))


def _parabolas(
    L: ReducedLagrangian, moves: Array, rise: float, error: float
) -> tuple[Array, Array, Array, Mask] | None:
    """Walk along each move, one in each row, until L bends by about `rise` or the move can grow no longer.

    Return the moves, turned uphill, with the slope and the curvature along each, and which have ended.
    A move takes one value if the candidate's slope along it errs by less than `error`, and otherwise two.
    """
    k = len(moves)
    slope, bend, good = np.full(k, np.nan), np.full(k, np.nan), moves.copy()
    ended, short, todo = np.zeros(k, dtype=bool), np.zeros(k, dtype=bool), np.arange(k)
    last = np.ones(k)  # the factor on each move
    for _ in range(RESCALINGS):
        trial = moves[todo]
        t = np.where(L.hard.allow(-trial), -1.0, 0.5)  # the second node
        known = (L.difference_error(trial.T) < error) & (len(todo) == k)
        values = L.values(np.concatenate((trial, (t[:, None] * trial)[~known])))
        far, own = values[: len(trial)], trial @ L.slope
        near = t * own + t * t * (far - own)
        near[~known] = values[len(trial) :]
        b = 2 * (far - near / t) / (1 - t)
        steep = ~(np.abs(b) <= OFF * rise / 2)  # or failed
        # Level at one length and steep at the next: the walk has seen L rise, and the shorter move stands.
        ended[todo] = closed = steep & short[todo] & (np.fmin(far, near) > -rise) & ~np.isnan(b)
        take = ~closed & ~np.isnan(b)
        sign = np.where((t < 0) & (near > far) & ~known, -1.0, 1.0)
        good[todo[take]], bend[todo[take]] = (sign[:, None] * trial)[take], b[take]
        slope[todo[take]] = (sign * (far - b / 2))[take]
        factor = np.where(np.isnan(b), RETREAT, np.sqrt(2 * rise / (np.abs(b) + 1e-300)))
        # At a flat minimum L rises faster than a parabola, and that factor would swing to and fro.
        factor = np.where((factor - 1) * (last[todo] - 1) < 0, np.sqrt(factor), factor)
        length, most = np.linalg.norm(L.in_sizes(trial.T), axis=0), L.room(trial)
        most = np.minimum(most, REACH / length)
        least = L.shortest(L.in_sizes(trial.T) / length) / length
        factor = np.maximum(np.minimum(factor, most), least)
        flat = np.abs(b) < 2 * rise / OFF
        short[todo] = np.maximum(np.abs(far), np.abs(near)) <= NOISE_LEVELS * L.noise
        ended[todo] |= flat & (factor < 2)
        again = ~ended[todo] & (flat | (steep & (factor < 0.5)))
        moves[todo], last[todo] = factor[:, None] * trial, factor
        if not (todo := todo[again]).size:
            break
    return None if np.isnan(bend).any() else (good, slope, bend, ended)


def _shape(L: ReducedLagrangian, moves: Array, slope: Array, H: Array, rise: float) -> Shape:
    """Check the parabola by one more value, between all moves. If it misses, a second shows how L rises."""
    w, noise = L.random_shares(len(moves)), NOISE_LEVELS * L.noise
    bend = float(np.abs(H.diagonal()) @ w**2) + 1e-300
    w *= min(CHECK * (2 * rise / bend) ** 0.5, 1.0 if w.size > 1 else CHECK)
    (t,), (value,) = L.near(w[None] @ moves)
    w, convex = t * w, np.linalg.eigvalsh(H)[0] > -2 * rise / OFF - noise * w.size**0.5
    if abs(value - slope @ w - w @ H @ w / 2) <= BENT * rise + noise and convex:
        return Shape.PARABOLA
    # Means over both sides leave no slope. Beside a limit, the measured slope stands in for the other side.
    outer = w / CHECK if w.sum() < 1 and L.hard.allow(w @ moves / CHECK) else w
    W = np.array((CHECK * outer, outer))
    W = np.concatenate((W, -W)) if L.hard.allow(-outer @ moves) else W
    values, new = np.full(len(W), value), (w != W).any(axis=1)
    values[new] = L.values(W[new] @ moves)
    near, far = (values - W @ slope).reshape(-1, 2).mean(axis=0)
    if (excess := near - CHECK**2 * far) > KINKED * abs(far) + noise:
        return Shape.KINKED
    return Shape.PARABOLA if convex and abs(excess) <= BENT * abs(far) + noise else Shape.BENT


def _lanczos(
    L: ReducedLagrangian,
    axes: Array,
    slope: Array,
    errors: Array,
    hard: Inequalities,
    product: Callable[[Array], tuple[Array, Array] | None],
    rise: float,
    enough: float,
) -> Quadratic | None:
    """Measure along the slope, and then along what Newton's step would leave of it, until that gains nothing.

    `product` takes a move p, and returns the move made and H times that. Slopes keep every symmetry of
    the start, so a few more steps go to the directions that the run never tried, where a saddle may hide.
    """
    k, reach = slope.size, REACH / np.linalg.norm(L.in_sizes(axes), axis=0)
    P, HP, residual = np.zeros((k, 0)), np.zeros((k, 0)), slope
    curvature, V, w, unseen = np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.inf
    seed, seeded = None, 0
    while P.shape[1] < min(k, PRODUCTS):
        unseen = float(
            np.linalg.norm(np.maximum(np.abs(residual) - errors * (1 + 2 * np.abs(w).sum()), 0) * reach)
        )
        refuted = P.shape[1] >= FEW_PRODUCTS and -(slope @ P @ V) @ w > 2 * rise
        if refuted or (unseen <= enough and seeded >= FEW_PRODUCTS):
            break
        p = -residual
        if unseen <= enough:
            seed, seeded = L.untried(axes) if seed is None else HP[:, -1], seeded + 1
            if not np.linalg.norm(p := seed - P @ (seed @ P)) > DISTINCT * np.linalg.norm(seed):
                break
        p = hard.roomier(p / np.linalg.norm(p))
        if not np.linalg.norm(p - P @ (p @ P)) > DISTINCT * np.linalg.norm(p) > 0:
            unseen = 0.0  # the limits close what is left
            break
        if (found := product(p)) is None:
            return None
        (p, change), known = found, found[0] @ P
        length = np.linalg.norm(p - P @ known)
        P = np.column_stack((P, (p - P @ known) / length))
        HP = np.column_stack((HP, (change - HP @ known) / length))
        curvature, V = np.linalg.eigh((P.T @ HP + HP.T @ P) / 2)
        w = -(slope @ P @ V) / np.maximum(np.abs(curvature), 2 * rise / OFF)
        residual = slope + HP @ (V @ w)
        residual -= P @ (residual @ P)
    found_axes = axes @ (P @ V)
    return Quadratic(
        found_axes,
        slope @ P @ V,
        curvature,
        _at_reach(L, found_axes),
        Shape.PARABOLA,
        unseen * (P.shape[1] < k),
    )


def _at_reach(L: ReducedLagrangian, axes: Array) -> Mask:
    longest = np.maximum(L.room(axes.T), L.room(-axes.T)) if max_or_zero(np.abs(axes).ravel()) else 0.0
    return (np.linalg.norm(L.in_sizes(axes), axis=0) > REACH / 2) | (longest < 2)
