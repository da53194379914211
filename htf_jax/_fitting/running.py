"""Runs a checked request through the pipeline, with a derivative if it is traced."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from htf_jax._arrays import NdArray, Tree, check_size, is_traced
from htf_jax._binning.adaptive import adaptive_slots
from htf_jax._binning.binned import paper_bins
from htf_jax._density.record import MAX_SLOTS, Record
from htf_jax._fitting.gradient import Variables, differentiable_curve
from htf_jax._fitting.pipeline import Options, Request, fit_rows
from htf_jax._runtime.stages import Stage, map_stage
from htf_jax._selection.rules import fits_per_row

DATA_BINS_TRACED = "bins='data' depends on the values, so it cannot run under jit or vmap."
SLOT_RULES = {"auto": adaptive_slots, "paper": paper_bins}


def lined_up(
    request: Tree, tables: Sequence[NdArray | None], matrix: NdArray | None = None
) -> tuple[Tree, tuple[int, ...]]:
    """Gives every leaf the same number of batch axes. Returns the batch's shape too.

    The `tables` have an axis after the batch's, and a `matrix` two.
    """
    leaves, tree = jax.tree.flatten(request)
    shapes = [x.shape[: x.ndim - any(x is t for t in tables) - 2 * (x is matrix)] for x in leaves]
    if len(set(shapes)) == 1:
        return request, shapes[0]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"bounds, edges, tau and adjust must broadcast against the batch, of shape {shapes[0]}."
        ) from None
    lifted = (x[(None,) * (len(batch) - len(own))] for x, own in zip(leaves, shapes, strict=True))
    return jax.tree.unflatten(tree, lifted), batch


def run_request(request: Request, options: Options, progress: bool) -> Record:
    """The record of each row."""
    (binning, smoothing), length = options, request.samples.values.shape[-1]
    if binning.rule in SLOT_RULES:
        binning = binning._replace(slots=int(SLOT_RULES[binning.rule](np.array(max(length, 2)))))
    request, batch = lined_up(request, (*request.samples.tables, request.key))
    traced = is_traced(request)
    binning = binning._replace(narrow=traced and not jax.enable_x64.value)
    options = Options(binning, smoothing)
    size = math.prod(batch) * binning.slots
    check_size("The batch size times the bins", size, MAX_SLOTS, least=0)
    if traced and binning.rule == "data":
        raise ValueError(DATA_BINS_TRACED)
    cells = binning.slots * fits_per_row(smoothing) + length
    stage = Stage(fit_rows, options, cells, smoothing.precision)
    held = jax.lax.stop_gradient(request) if traced else request
    record, candidates = map_stage(stage, held, len(batch), progress)
    if not traced:
        return record
    record, candidates = jax.tree.map(jnp.asarray, (record, candidates))
    given = Variables(request.samples.values, request.samples.weights, request.tau)
    given = jax.tree.map(lambda x: jnp.asarray(x).astype(record.curve.tilt.dtype), given)
    return record._replace(curve=differentiable_curve(options, given, record, candidates))
