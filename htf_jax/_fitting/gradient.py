"""The derivative of a fitted curve in its samples, weights, counts and a given τ.

The edges and the selection are held constant. Samples move the counts as in linear binning, and
the selected candidates are solved again, with their implicit derivative. A fit that is not
differentiated pays for none of this.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from htf_jax._arrays import NdArray, Rows
from htf_jax._binning.counting import Binning, linear_counts
from htf_jax._binning.sorting import effective_weights
from htf_jax._density.curve import Curve
from htf_jax._density.outline import Outline
from htf_jax._density.record import Candidates, Record
from htf_jax._fitting.pipeline import Options
from htf_jax._rowwise import add_up, resized, search
from htf_jax._runtime.settings import standard_promotion
from htf_jax._selection.candidates import Smoother, mean_log_counts


class Variables(NamedTuple):
    """What a curve has a derivative in."""

    values: NdArray
    weights: NdArray | None
    tau: NdArray | None


def _counts(given: Variables, record: Record, binning: Binning) -> Rows:
    """Counts whose derivative is wanted; their value is not used."""
    domain, binned = record.domain, record.binned
    present = jnp.isfinite(given.values) & (record.status[:, None] == 0)
    if binning.rule == "counts":
        unit = (record.effective_size / jnp.where(record.size > 0, record.size, 1.0))[:, None]
        return jnp.where(present, given.values * unit, 0.0)
    origin, (low, high) = domain.origin[:, None], jnp.split(domain.support, 2, 1)
    z = (jnp.where(present, given.values, origin) - origin) / domain.scale[:, None]
    z = low + (z - low) % (high - low) if binning.periodic else z
    weights = effective_weights(
        jnp.where(present, 1.0 if given.weights is None else given.weights, 0.0)
    )
    if binning.linear:
        return linear_counts(z, weights, binned)
    index = (search(binned.edges, z) - 1).clip(0, binned.bins[:, None] - 1)
    return linear_counts(z, lax.stop_gradient(weights), binned) + add_up(
        index, weights, binned.slots
    )


def _curve(options: Options, *one_row: Variables | Record | Candidates) -> Curve:
    given, record, candidates = jax.tree.map(lambda x: x[None], one_row)
    binned, smoothing = record.binned, options.smoothing
    change = _counts(given, record, options.binning) / binned.dispersion[:, None]
    counts = binned.counts + (change - lax.stop_gradient(change))
    smoother = Smoother(binned._replace(counts=counts), smoothing)
    if given.tau is not None:
        candidates = candidates._replace(tau=jnp.where(record.status == 0, given.tau, 1.0)[:, None])
    weights = record.relaxation
    if weights is not None:
        rungs = candidates.tau.shape[1] // weights.shape[1]
        weights = jnp.repeat(resized(weights, smoother.differences, 1), rungs, 1)
    fits = smoother.solve(candidates, weights=weights)
    log_counts = smoother.by_bin(mean_log_counts(candidates.weight, fits))
    curve = Outline(binned, record.domain.support, smoothing.periodic).curve(
        log_counts, record.status
    )
    return jax.tree.map(lambda x: x[0], curve)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_curve(
    options: Options, given: Variables, record: Record, selection: Candidates
) -> Curve:
    """The record's curve, as a function of what was given."""
    return record.curve


@differentiable_curve.defjvp
@standard_promotion
def _tangent_rule(
    options: Options, primals: tuple[Variables, Record, Candidates], tangents: tuple[Variables, ...]
) -> tuple[Curve, Curve]:
    given, record, selection = primals
    batch = record.status.shape
    mapped: Callable[..., Curve] = partial(_curve, options)
    for _ in batch:
        mapped = jax.vmap(mapped)

    def rebuild(given: Variables) -> Curve:
        spread = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[len(batch) :]), given)
        return mapped(spread, record, selection)

    return differentiable_curve(options, *primals), jax.jvp(rebuild, (given,), (tangents[0],))[1]
