"""Mehrotra's predictor-corrector. With the squared penalty it is a primal-dual Newton method.

Each inequality is a pair of a slack and a price whose product is driven to a target μ:

    rise      τ − v     p       with Δθ = p − q
    fall      τ + v     q
    rate      w         s       with log(w/a) − θ = s; without this pair empty bins stall it
    floor     θ − low
    ceiling   high − θ

If a step moves a slack by −u·slack, its price moves by `aim + u·price`, where
aim = μ/slack − price less the predictor's second-order term. Eliminating the prices leaves the
shared linear system. Its residuals are linear, so one number per lane says how much is left.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from htf_jax._operators.grid import Lanes, Table, differences, has_difference, spread
from htf_jax._operators.logarithm import fast_log
from htf_jax._operators.recursions import Terms
from htf_jax._operators.sweeps import Visit, larger
from htf_jax._solvers.driver import Method
from htf_jax._solvers.problem import Candidate, Problem

BLOCK = 30  # steps between fresh residuals, which clear the rounding that the solves leave
TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
CENTRING_POWER = 4  # the target is the gap times this power of the share that the predictor leaves
FINAL_TARGET = 0.1  # the lowest total target, as a share of the tolerance
READY = 0.9  # the share of the tolerance at which to ask for the certificate, which adds rounding
RATE_MARGIN = 0.05  # added to the first rates, as a share of the mean count, to start inside
GAUSSIAN_TARGET = 0.1  # the first target under the Gaussian loss, as a share of the mean residual
# At a knot the predictor takes the whole slack, elsewhere none, and half where both vanish.
KNOT_SHARE = 0.75
# The limit on the second-order term, in prices. A predictor far outside would make it diverge.
MOST_BEND = 3.0

Pairs = dict[str, Any]


class Point(NamedTuple):
    """An iterate, or a step from one."""

    theta: Table
    slacks: Pairs
    prices: Pairs
    dual: Table | None  # only for the squared penalty: otherwise the slacks give it


class State(NamedTuple):
    point: Point
    step: Point
    length: Lanes  # of the step, which has not been taken yet


class Row(NamedTuple):
    """What the sweeps read at a bin."""

    residual: Array
    slacks: Pairs
    prices: Pairs
    curvature: Array | None  # the Gaussian loss's, or a mask on the rate's
    link: Array | None  # log(w/a) − θ − s
    variance: Array | None
    mismatch: Array  # Δθ less what the prices say
    shares: Pairs | None = None  # the predictor's u


def _reciprocals(values: Pairs) -> Pairs:
    """All the reciprocals for the price of one division."""
    names = list(values)
    products = [values[names[0]]]
    for name in names[1:]:
        products.append(products[-1] * values[name])
    running, result = lax.reciprocal(products.pop()), {}
    for name in reversed(names[1:]):
        result[name] = running * products.pop()
        running = running * values[name]
    return {**result, names[0]: running}


class _Newton:
    """The Newton equations at one row: the predictor's, or with `target` the corrector's."""

    def __init__(self, row: Row, left: Lanes, target: Lanes | None = None) -> None:
        self.row, self.left = row, left
        extra = {"link": 1 + row.prices["rate"]} if "rate" in row.prices else {}
        self.inverse = _reciprocals(row.slacks | extra)
        self.aim = {name: -price for name, price in row.prices.items()}
        for name, u in (row.shares or {}).items():
            bend = larger(u * (1 - u), jnp.full_like(u, -MOST_BEND))
            self.aim[name] = target * self.inverse[name] - row.prices[name] * (1 + bend)
        self.curvature: Any = row.curvature
        if extra:
            self.curvature = row.slacks["rate"] * self.inverse["link"]
            if row.curvature is not None:
                self.curvature *= row.curvature

    def terms(self) -> Terms:
        row, aim = self.row, self.aim
        stiffness = {name: price * self.inverse[name] for name, price in row.prices.items()}
        curvature, force = self.curvature, self.left * row.residual
        if "rate" in aim:
            force += curvature * (row.link - aim["rate"])
        if "floor" in aim:
            curvature += stiffness["floor"] + stiffness["ceiling"]
            force += aim["floor"] - aim["ceiling"]
        if "rise" in aim:
            variance, shock = stiffness["rise"] + stiffness["fall"], aim["rise"] - aim["fall"]
        else:
            variance, shock = row.variance, jnp.zeros_like(force)
        return Terms(curvature, variance, force, shock - self.left * row.mismatch)

    def slack_steps(self, theta: Array, dual: Array) -> Pairs:
        steps = {"rise": -dual, "fall": dual, "floor": theta, "ceiling": -theta}
        if "rate" in self.aim:
            steps["rate"] = self.curvature * (theta - self.row.link + self.aim["rate"])
        return {name: steps[name] for name in self.aim}

    def predict(self, theta: Array, dual: Array) -> Visit:
        """The predictor's shares u; the products, their second-order terms; the worst share."""
        shares = {n: -step * self.inverse[n] for n, step in self.slack_steps(theta, dual).items()}
        products = {n: self.row.slacks[n] * self.row.prices[n] for n in shares}
        second_order = _total(products[n] * u * (1 - u) for n, u in shares.items())
        # The price's share is 1 − u, so the larger of the two is ½ + |u − ½|.
        worst = reduce(larger, (lax.abs(u - 0.5) for u in shares.values()))
        return Visit(shares, (_total(products.values()), second_order), (worst,))

    def correct(self, theta: Array, dual: Array) -> Visit:
        """The step; the gap after all of it; its worst share of a slack, and of a price."""
        row = self.row
        slacks = self.slack_steps(theta, dual)
        shares = {n: -step * self.inverse[n] for n, step in slacks.items()}
        prices = {n: self.aim[n] + u * row.prices[n] for n, u in shares.items()}
        gap = _total(
            lax.abs((row.slacks[n] + slacks[n]) * (row.prices[n] + prices[n])) for n in shares
        )
        if "rate" in shares:  # the logarithm's departure from its tangent
            gap += row.slacks["rate"] * lax.square(lax.square(shares["rate"]))
        inverse = _reciprocals(row.prices)
        worst = (
            reduce(larger, shares.values()),
            reduce(larger, (-prices[n] * inverse[n] for n in prices)),
        )
        return Visit((theta, dual, slacks.get("rate"), prices), (gap,), worst)


def _total(terms: Any) -> Array:
    return reduce(lax.add, terms)


def _dual(point: Point) -> Table:
    return (point.slacks["fall"] - point.slacks["rise"]) / 2 if point.dual is None else point.dual


def _rate(problem: Problem, point: Point) -> Table:
    if problem.loss == "gaussian":
        return problem.fitted(point.theta)
    rate = point.slacks["rate"]
    return rate if problem.exposure is None else jnp.where(problem.exposure > 0, rate, 0.0)


def _jumps(problem: Problem, point: Point) -> Table:
    if point.dual is None:
        return point.prices["rise"] - point.prices["fall"]
    return point.dual * (0.5 / problem.tau)


def _pressure(point: Point) -> Table | None:
    return point.prices["ceiling"] - point.prices["floor"] if "floor" in point.prices else None


def _moved(point: Point, step: Point, length: Lanes) -> Point:
    return jax.tree.map(lambda value, change: value + length * change, point, step)


def start(problem: Problem) -> State:
    theta = problem.first_guess()
    slacks = {"rise": problem.tau, "fall": problem.tau} if problem.penalty == "l1" else {}
    if problem.box is not None:
        low, high = problem.box
        margin = jnp.minimum((high - low) / 4, 1.0)
        theta = jnp.clip(theta, low + margin, high - margin)
        slacks |= {"floor": theta - low, "ceiling": high - theta}
    if problem.loss == "poisson":
        # A first target on the counts' own scale keeps the steps long at sharp peaks and in gaps.
        target = problem.mean_count()
        slacks["rate"] = problem.counts + RATE_MARGIN * target
    else:
        misfit = jnp.abs(problem.counts - problem.fitted(theta)).mean(0)
        target = GAUSSIAN_TARGET * misfit + problem.tolerance
    prices = {name: target / slack for name, slack in slacks.items()}
    point = Point(theta, slacks, prices, jnp.zeros_like(theta) if problem.penalty == "l2" else None)
    no_step = jax.tree.map(jnp.zeros_like, point)
    return State(point, no_step, jnp.zeros_like(problem.tolerance))


def _search(problem: Problem, point: Point, row: Row, left: Lanes) -> tuple[Any, ...]:
    """A step, its length, the knots, and whether the whole step would end the search."""
    linear = problem.linear
    done = linear.eliminate(lambda row: _Newton(row, left).terms(), row)
    shares, (gap, second_order), (worst,) = linear.substitute(
        done, lambda row, *found: _Newton(row, left).predict(*found), row, (2, 1)
    )
    reach = 1 / jnp.maximum(worst + 0.5, 1.0)
    progress = jnp.abs(1 - reach + reach**2 * second_order / gap)
    target = jnp.maximum(progress**CENTRING_POWER * gap, FINAL_TARGET * problem.tolerance)
    target /= len(shares) * len(point.theta)

    row = row._replace(shares=shares)
    done = linear.reload(done, lambda row: _Newton(row, left, target).terms(), row)
    (theta, dual, rate, prices), (gap,), (slack_share, price_share) = linear.substitute(
        done, lambda row, *found: _Newton(row, left, target).correct(*found), row, (1, 2)
    )
    length = 1 / jnp.maximum(jnp.maximum(slack_share, price_share) / TO_BOUNDARY, 1.0)
    ready = (gap < problem.tolerance * READY) & (slack_share <= 1)
    return (theta, dual, rate, prices), length, shares, ready | jnp.isnan(gap)


def _as_point(found: tuple[Any, ...], like: Point) -> Point:
    theta, dual, rate, prices = found
    slacks = {"rise": -dual, "fall": dual, "floor": theta, "ceiling": -theta, "rate": rate}
    return Point(theta, {n: slacks[n] for n in prices}, prices, None if like.dual is None else dual)


def advance(problem: Problem, state: State, budget: Array) -> tuple[State, Candidate, Array]:
    grid, exposure = problem.linear.grid, problem.exposure
    poisson = problem.loss == "poisson"
    point = _moved(state.point, state.step, state.length)
    real = has_difference(grid, len(point.theta))
    mismatch = differences(grid, point.theta) - jnp.where(real, _jumps(problem, point), 0.0)
    residual = problem.counts - _rate(problem, point) - spread(grid, _dual(point))
    if problem.box is not None:
        residual -= _pressure(point)
    curvature = 1.0 * (exposure > 0) if poisson and exposure is not None else exposure
    variance = None if problem.penalty == "l1" else 0.5 / problem.tau
    safe_exposure = 1.0 if exposure is None else jnp.where(exposure > 0, exposure, 1.0)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, found, length, _, left, steps, stopped, _ = carry
        # A lane that has stopped stays where it is, and so finds the same step again.
        length = jnp.where(stopped, 0.0, length)
        point, left = _moved(point, _as_point(found, point), length), left * (1 - length)
        link = None
        if poisson:
            w = point.slacks["rate"] / safe_exposure
            link = fast_log(w) - point.theta - point.prices["rate"]
        row = Row(residual, point.slacks, point.prices, curvature, link, variance, mismatch)
        found, length, shares, ready = _search(problem, point, row, left)
        steps += ~stopped
        stopped |= ready | (steps >= jnp.minimum(budget, BLOCK))
        return point, found, length, shares, left, steps, stopped, ready

    zero, one = jnp.zeros_like(point.theta), jnp.ones_like(state.length)
    zeros = dict.fromkeys(point.prices, zero)
    found = zero, zero, zero if poisson else None, zeros
    carry = point, found, 0 * one, zeros, one, 0 * budget, budget <= 0, budget < 0
    point, found, length, shares, left, steps, _, ready = lax.while_loop(
        lambda carry: ~carry[-2].all(), iterate, carry
    )

    step, taken = _as_point(found, point), jnp.where(ready, 1.0, length)
    final, knots = _moved(point, step, taken), jnp.broadcast_to(real, zero.shape)
    jumps = _jumps(problem, final) + mismatch * (left * (1 - taken))
    if variance is None:
        knots &= jnp.maximum(shares["rise"], shares["fall"]) > KNOT_SHARE
    theta = final.theta if problem.box is None else jnp.clip(final.theta, *problem.box)
    candidate = Candidate(
        theta,
        jnp.where(real, jumps, 0.0),
        knots,
        _rate(problem, final),
        _dual(final),
        _pressure(final),
    )
    return State(point, step, length), candidate, steps


INTERIOR_POINT = Method(start, advance, max_steps=300)
