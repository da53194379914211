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
much of each is left.
"""

from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from htf_jax._linalg.grid import Lanes, Table
from htf_jax._linalg.loops import Summands
from htf_jax._linalg.recursions import Terms
from htf_jax._linalg.sweeps import Factors, larger, smaller
from htf_jax._operators.logarithm import positive_log
from htf_jax._solvers.problem import Problem

TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
CENTRING_POWER = 4  # the target is the gap times this power of the share that the predictor leaves
FINAL_TARGET = 0.3  # the lowest total target, as a share of the tolerance
READY = 0.9  # the share of the tolerance at which to ask for the certificate, which adds rounding
# The limit on the second-order term. A predictor that lands far outside would make it diverge.
MOST_BEND = 3.0
BEND_SHARE = 1 / 8  # the leading term of the Poisson divergence between a rate and its tangent

Pairs = dict[str, Table]


class Point(NamedTuple):
    """An iterate."""

    theta: Table
    slacks: Pairs
    prices: Pairs
    dual: Table | None  # only for the squared penalty: otherwise the slacks give it


class Step(NamedTuple):
    """A step. The other slacks follow θ and v."""

    theta: Table
    dual: Table
    rate_share: Table
    prices: Pairs


class Lengths(NamedTuple):
    """A share of a step, for the slacks and v, and for the prices and θ."""

    slacks: Lanes
    prices: Lanes


class Search(NamedTuple):
    """A step as it was found. The next search writes over its tables."""

    step: Step
    lengths: Lengths
    ready: Array  # whether the step would end the search
    predicted: tuple[Table, Table]  # the predictor's dθ and dv
    factors: Factors


def _total(terms: Iterable[Array]) -> Array:
    return reduce(lax.add, terms)


def _shares(gains: Pairs, offset: Table | None, theta: Table, dual: Table) -> Pairs:
    """Each pair's u. `offset` is the dθ that leaves the rate as it is."""
    falls = {"rise": dual, "fall": -dual, "floor": -theta, "ceiling": theta}
    if offset is not None:
        falls["rate"] = offset - theta
    return {name: gain * falls[name] for name, gain in gains.items()}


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


def moved(point: Point, step: Step, lengths: Lengths) -> Point:
    """The point after part of the step."""
    falls = {"rise": step.dual, "fall": -step.dual, "floor": -step.theta, "ceiling": step.theta}
    near, far = (lax.broadcast(length, (len(point.theta),)) for length in lengths)
    if "rate" in point.slacks:
        falls["rate"] = point.slacks["rate"] * step.rate_share
    slacks = {name: slack - near * falls[name] for name, slack in point.slacks.items()}
    prices = {name: price + far * step.prices[name] for name, price in point.prices.items()}
    dual = None if point.dual is None else point.dual + near * step.dual
    return Point(point.theta + far * step.theta, slacks, prices, dual)


def _system(problem: Problem, point: Point) -> tuple[Pairs, Table | None, Table, Table, Table]:
    """Each share per unit of dv or dθ, the offset, the loss's part of W, the whole of W, and S."""
    (theta, slacks, prices, _), exposure = point, problem.exposure
    gains: Pairs = {name: lax.reciprocal(slack) for name, slack in slacks.items()}
    if problem.loss == "poisson":
        rate, gains["rate"] = slacks["rate"], lax.reciprocal(1 + prices["rate"])
        if exposure is not None:
            gains["rate"] = jnp.where(exposure > 0, gains["rate"], 0.0)
            rate = rate / jnp.where(exposure > 0, exposure, 1.0)
        offset, weight = positive_log(rate) - theta, slacks["rate"] * gains["rate"]
    else:
        offset, weight = None, problem.curvature(theta)
    stiffness = {name: price * gains[name] for name, price in prices.items()}
    curvature = weight + stiffness["floor"] + stiffness["ceiling"] if "floor" in gains else weight
    variance = stiffness["rise"] + stiffness["fall"] if "rise" in gains else 0.5 / problem.tau
    return gains, offset, weight, curvature, variance


def no_search(problem: Problem, point: Point) -> Search:
    """A step of no length, with tables for the first search to write over."""
    zero, none = lax.full_like(point.theta, 0), lax.full_like(problem.tolerance, 0)
    step = Step(zero, zero, zero, dict.fromkeys(point.slacks, zero))
    factors = problem.linear.spare_factors(zero)
    return Search(step, Lengths(none, none), none > 0, (zero, zero), factors)


def search(problem: Problem, point: Point, score: Table, drift: Table, last: Search) -> Search:
    """The next step, given the residuals of the two linear equations."""
    linear, (theta, slacks, prices, _) = problem.linear, point
    gains, offset, weight, curvature, variance = _system(problem, point)

    def load(offset: Table | None, changes: Pairs) -> tuple[Table, Table]:
        g = score if offset is None else score + weight * offset
        g = g + (changes["floor"] - changes["ceiling"]) if "floor" in changes else g
        return g, drift + (changes["rise"] - changes["fall"]) if "rise" in changes else drift

    loads = load(offset, {name: -price for name, price in prices.items()})
    done = linear.eliminate(Terms(curvature, variance, *loads), last.factors)
    predicted = linear.solution(done, last.predicted)
    shares = _shares(gains, offset, *predicted)
    # The price's share is 1 − u, so the larger of the two is ½ + |u − ½|.
    worst = reduce(larger, (lax.abs(u - 0.5) for u in shares.values()))
    gap, worst = linear.totals([_total(slacks[name] * prices[name] for name in slacks)], [worst])
    unreached = 1 - 1 / jnp.maximum(worst + 0.5, 1.0)
    target = jnp.maximum(unreached**CENTRING_POWER * gap, FINAL_TARGET * problem.tolerance)
    each = lax.broadcast(target / (len(prices) * len(theta) * linear.parts), (len(theta),))

    changes = {  # price·(aim − 1)
        name: (each / slacks[name] if name == "rate" else each * gains[name])
        - prices[name] * larger(1 + u * (1 - u), lax.full_like(u, 1 - MOST_BEND))
        for name, u in shares.items()
    }
    offset = None if offset is None else offset - (prices["rate"] + changes["rate"])
    done = linear.reload(done, *load(offset, changes))
    found = linear.solution(done, last.step[:2])
    shares = _shares(gains, offset, *found)
    rises = {name: changes[name] + prices[name] * u for name, u in shares.items()}
    step = Step(*found, shares.get("rate", last.step.rate_share), rises)

    rough = problem.rough and "rate" in slacks
    summary = partial(_summary, rough)
    after, slack_share, price_share = linear.totals_of(summary, slacks, prices, gains, step)
    lengths = _lengths(problem, slack_share, price_share)
    if rough:
        gap += jnp.minimum(*lengths) * (target - gap) + BEND_SHARE * after
        ready = ~(gap >= problem.tolerance)
    else:
        ready = (after < READY * problem.tolerance) & (slack_share <= 1) | jnp.isnan(after)
    return Search(step, lengths, ready, predicted, done.factors)


def _summary(rough: bool, slacks: Pairs, prices: Pairs, gains: Pairs, step: Step) -> Summands:
    """The gap after a whole step, and the share that it takes of the slacks and of the prices.

    The logarithm's departure from its tangent adds to the gap. If `rough`, that is all it gives.
    """
    shares = _shares({n: g for n, g in gains.items() if n != "rate"}, None, step.theta, step.dual)
    terms = []
    if "rate" in slacks:
        shares["rate"] = step.rate_share
        terms.append(slacks["rate"] * lax.square(lax.square(step.rate_share)))
    if not rough:
        terms += [
            slacks[n] * abs((1 - u) * (prices[n] + step.prices[n])) for n, u in shares.items()
        ]
    fall = -reduce(smaller, (step.prices[name] / price for name, price in prices.items()))
    return [_total(terms)], [reduce(larger, shares.values()), fall]


def _lengths(problem: Problem, *shares: Lanes) -> Lengths:
    """How far to go. The two sides may differ where no linear equation holds them both."""
    if not problem.is_plain():
        shares = (jnp.maximum(*shares),) * 2
    return Lengths(*(TO_BOUNDARY / jnp.maximum(share, TO_BOUNDARY) for share in shares))
