"""Mehrotra's predictor-corrector. With the squared penalty it is a primal-dual Newton method.

Each inequality is a pair of a slack and a price whose product is driven to a target μ:

    rise      τ − v     p       with Δθ = p − q
    fall      τ + v     q
    rate      w         s       with log(w/a) − θ = s; without this pair empty bins stall it
    floor     θ − low
    ceiling   high − θ

A step that takes the share u of a slack multiplies its price by aim + u. The predictor's aim is 0.
The corrector's is μ/(slack·price), less the predictor's second-order term u(1 − u). Eliminating the
prices leaves the shared linear system. Its residuals are linear, so one number per lane says how
much of them is left.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from htf_jax._operators.grid import Lanes, Table
from htf_jax._operators.logarithm import fast_log
from htf_jax._operators.recursions import Terms
from htf_jax._operators.sweeps import Visit, larger, smaller
from htf_jax._solvers.problem import Problem

TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
CENTRING_POWER = 4  # the target is the gap times this power of the share that the predictor leaves
FINAL_TARGET = 0.1  # the lowest total target, as a share of the tolerance
READY = 0.9  # the share of the tolerance at which to ask for the certificate, which adds rounding
# The limit on the second-order term. A predictor that lands far outside would make it diverge.
MOST_BEND = 3.0

Pairs = dict[str, Any]


class Point(NamedTuple):
    """An iterate."""

    theta: Table
    slacks: Pairs
    prices: Pairs
    dual: Table | None  # only for the squared penalty: otherwise the slacks give it


class Step(NamedTuple):
    """A step, from which those of all the slacks and prices follow."""

    theta: Table
    dual: Table
    rate_share: Table | None
    aims: Pairs


class Row(NamedTuple):
    """What a forward sweep reads at a bin."""

    products: Pairs
    gains: Pairs  # the size of each share per unit of dv or dθ
    offset: Array | None  # the dθ that leaves the rate as it is
    aims: Pairs | None = None
    rate: Array | None = None


def _total(terms: Iterable[Array]) -> Array:
    return reduce(lax.add, terms)


def _shares(row: Row, theta: Array, dual: Array) -> Pairs:
    """Each pair's u."""
    falls = {"rise": dual, "fall": -dual, "floor": -theta, "ceiling": theta}
    if row.offset is not None:
        falls["rate"] = row.offset - theta
    return {name: gain * falls[name] for name, gain in row.gains.items()}


def _predict(row: Row, theta: Array, dual: Array) -> Visit:
    """The step; the gap, and its second-order term; the worst share."""
    shares = _shares(row, theta, dual)
    second_order = _total(row.products[name] * u * (1 - u) for name, u in shares.items())
    # The price's share is 1 − u, so the larger of the two is ½ + |u − ½|.
    worst = reduce(larger, (lax.abs(u - 0.5) for u in shares.values()))
    return Visit((theta, dual), (_total(row.products.values()), second_order), (worst,))


def _correct(row: Row, theta: Array, dual: Array) -> Visit:
    """The step; the gap after all of it; its worst share of a slack, and of a price."""
    assert row.aims is not None
    shares = _shares(row, theta, dual)
    factors = {name: row.aims[name] + u for name, u in shares.items()}
    gap = _total(
        row.products[name] * lax.abs((1 - u) * factors[name]) for name, u in shares.items()
    )
    if row.rate is not None:  # the logarithm's departure from its tangent
        gap += row.rate * lax.square(lax.square(shares["rate"]))
    worst = reduce(larger, shares.values()), 1 - reduce(smaller, factors.values())
    return Visit((theta, dual), (gap,), worst)


def dual_of(point: Point) -> Table:
    """v."""
    return (point.slacks["fall"] - point.slacks["rise"]) / 2 if point.dual is None else point.dual


def rate_of(problem: Problem, point: Point) -> Table:
    """The counts that the dual point vouches for."""
    if problem.loss == "gaussian":
        return problem.fitted(point.theta)
    rate = point.slacks["rate"]
    return rate if problem.exposure is None else jnp.where(problem.exposure > 0, rate, 0.0)


def jumps_of(problem: Problem, point: Point) -> Table:
    """Δθ, as the prices give it."""
    if point.dual is None:
        return point.prices["rise"] - point.prices["fall"]
    return point.dual * (0.5 / problem.tau)


def pressure_of(point: Point) -> Table | None:
    """The box's multiplier."""
    return point.prices["ceiling"] - point.prices["floor"] if "floor" in point.prices else None


def moved(point: Point, step: Step, length: Lanes) -> Point:
    """The point after `length` of the step."""
    falls = {"rise": step.dual, "fall": -step.dual, "floor": -step.theta, "ceiling": step.theta}
    slacks, prices = {}, {}
    for name, slack in point.slacks.items():
        share: Any = step.rate_share if name == "rate" else falls[name] / slack
        slacks[name] = slack - length * (slack * share if name == "rate" else falls[name])
        prices[name] = point.prices[name] * (1 - length + length * (step.aims[name] + share))
    dual = None if point.dual is None else point.dual + length * step.dual
    return Point(point.theta + length * step.theta, slacks, prices, dual)


def _system(problem: Problem, point: Point) -> tuple[Row, Table, Table, Table]:
    """The row for the predictor, the loss's part of W, the whole of W, and S."""
    (theta, slacks, prices, _), exposure = point, problem.exposure
    gains: Pairs = {name: lax.reciprocal(slack) for name, slack in slacks.items()}
    offset, weight = None, problem.curvature(theta)
    if problem.loss == "poisson":
        rate, gains["rate"] = slacks["rate"], lax.reciprocal(1 + prices["rate"])
        if exposure is not None:
            gains["rate"] = jnp.where(exposure > 0, gains["rate"], 0.0)
            rate = rate / jnp.where(exposure > 0, exposure, 1.0)
        offset, weight = fast_log(rate) - theta, slacks["rate"] * gains["rate"]
    stiffness = {name: price * gains[name] for name, price in prices.items()}
    curvature = weight + stiffness["floor"] + stiffness["ceiling"] if "floor" in gains else weight
    variance = stiffness["rise"] + stiffness["fall"] if "rise" in gains else 0.5 / problem.tau
    products = {name: slack * prices[name] for name, slack in slacks.items()}
    return Row(products, gains, offset), weight, curvature, variance


def search(problem: Problem, point: Point, force: Table, shock: Table) -> tuple[Any, ...]:
    """A step, its length, the predictor's dv, and whether the whole step would end the search."""
    linear, prices = problem.linear, point.prices
    row, weight, curvature, variance = _system(problem, point)

    def load(row: Row) -> tuple[Table, Table]:
        aim = {n: -p if row.aims is None else p * (row.aims[n] - 1) for n, p in prices.items()}
        g = force if row.offset is None else force + weight * row.offset
        g = g + (aim["floor"] - aim["ceiling"]) if "floor" in aim else g
        return g, shock + (aim["rise"] - aim["fall"]) if "rise" in aim else shock

    done = linear.eliminate(Terms._make, (curvature, variance, *load(row)))
    predicted, (gap, second_order), (worst,) = linear.substitute(done, _predict, row, (2, 1))
    reach = 1 / jnp.maximum(worst + 0.5, 1.0)
    progress = jnp.abs(1 - reach + reach**2 * second_order / gap)
    target = jnp.maximum(progress**CENTRING_POWER * gap, FINAL_TARGET * problem.tolerance)
    target /= len(prices) * len(point.theta)

    aims = {
        name: target / row.products[name] - larger(u * (1 - u), jnp.full_like(u, -MOST_BEND))
        for name, u in _shares(row, *predicted).items()
    }
    offset = None if row.offset is None else row.offset - prices["rate"] * aims["rate"]
    row = Row(row.products, row.gains, offset, aims, point.slacks.get("rate"))
    found, (gap,), (slack_share, price_share) = linear.substitute(
        linear.reload(done, *load(row)), _correct, row, (1, 2)
    )
    length = 1 / jnp.maximum(jnp.maximum(slack_share, price_share) / TO_BOUNDARY, 1.0)
    ready = (gap < READY * problem.tolerance) & (slack_share <= 1)
    step = Step(found[0], found[1], _shares(row, *found).get("rate"), aims)
    return step, length, predicted[1], ready | jnp.isnan(gap)
