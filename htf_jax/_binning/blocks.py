"""Dependent observations, gathered into blocks that are independent, or nearly so.

A block is a stretch of a chain, or some whole clusters. The scatter between the blocks' histograms
says how noisy the counts are, and the bootstrap gives each block a random weight.
"""

import numpy as np
from jaxtyping import Float

from htf_jax._arrays import Column, NdArray, Rows, namespace
from htf_jax._binning.binned import Binned
from htf_jax._binning.noise import beyond_chance
from htf_jax._binning.sorting import Sorted
from htf_jax._rowwise import Indices, add_up, clip, first_places, preceded, search, steps, take

CHAIN_BLOCKS, CLUSTER_BLOCKS = 32, 64
CELLS = 8  # equally full cells: the scale on which a false mode would show
MOST_CORRELATION = 0.9  # between neighbouring blocks of a chain

Blocks = Float[NdArray, "rows blocks length"]


def chain_blocks(sample: Sorted, order: Indices) -> Indices:
    """Each sorted value's stretch of the chain. Missing values take no room in it."""
    xp, length = namespace(order), order.shape[1]
    present = add_up(order, 1.0 * (xp.arange(length) < sample.size), length)
    time = take(xp.cumsum(present, 1), order) - 0.5
    return clip(time * CHAIN_BLOCKS / sample.size, 0, CHAIN_BLOCKS - 1).astype(int)


def cluster_blocks(sample: Sorted, clusters: Indices) -> tuple[Indices, Column]:
    """Each sorted value's block, and the number of clusters.

    Clusters are numbered by their least values, so their labels and the input's order do not
    matter. If they outnumber the blocks they are dealt by a hash of that value's rank. A hash of
    their numbers would deal every sample alike, and its luck would be a bias.
    """
    xp = namespace(clusters)
    first, place = first_places(search(xp.sort(clusters), clusters)), xp.arange(clusters.shape[1])
    seen = xp.cumsum((first == place) & (place < sample.size), 1)
    number = (take(seen, first) - 1).astype(np.uint32)
    mixed = first.astype(np.uint32)
    for factor in np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35):  # as MurmurHash finishes
        mixed = (mixed ^ (mixed >> np.uint32(15))) * factor
    dealt = xp.where(seen[:, -1:] > CLUSTER_BLOCKS, mixed >> np.uint32(16), number)
    return (dealt % np.uint32(CLUSTER_BLOCKS)).astype(int), seen[:, -1:]


def block_counts(sample: Sorted, block: Indices, number: int, binned: Binned) -> Blocks:
    """Each block's histogram."""
    index = clip(search(binned.edges, sample.values) - 1, 0, binned.bins[:, None] - 1)
    found = add_up(block * binned.slots + index, sample.weights(), number * binned.slots)
    return found.reshape(len(found), number, binned.slots)


def departures(blocks: Blocks) -> Blocks:
    """How far each block's mass below a few quantiles is from its due, as shares of the whole."""
    xp = namespace(blocks)
    below = xp.cumsum(blocks, 2) / xp.maximum(blocks.sum((1, 2), keepdims=True), 1e-30)
    cuts = search(below.sum(1), np.arange(1, CELLS) / CELLS + 0 * below[:, 0, :1])
    at = take(below, cuts[:, None] + 0 * below[..., :1].astype(int))
    return at - below[..., -1:] * at.sum(1, keepdims=True)


def inflation(blocks: Blocks) -> Column:
    """The factor by which the scatter of these blocks understates the variance of their sum.

    It allows for their finite number, and for the correlation between a chain's neighbours.
    """
    xp, away = namespace(blocks), departures(blocks)
    shares = blocks.sum(2) / xp.maximum(blocks.sum((1, 2)), 1e-30)[:, None]
    factor = 1 / xp.maximum(1 - (shares**2).sum(1, keepdims=True), 0.1)
    if blocks.shape[1] != CHAIN_BLOCKS:
        return factor
    lagged = (away[:, 1:] * away[:, :-1]).sum((1, 2)) / xp.maximum((away**2).sum((1, 2)), 1e-30)
    correlation = clip(lagged + 1 / CHAIN_BLOCKS, 0, MOST_CORRELATION)[:, None]
    return factor * (1 + correlation) / (1 - correlation)


def with_blocks(binned: Binned, blocks: Blocks, variances: Rows) -> tuple[Binned, Column]:
    """The histogram with its dispersion raised to fit the blocks; and the cdf's design effect."""
    xp, away, factor = namespace(blocks), departures(blocks), inflation(blocks)
    tables = xp.cumsum(xp.stack([blocks.sum(1), variances], 1), 2)
    total, levels = xp.maximum(tables[:, 0, -1:], 1e-30), np.arange(1, CELLS) / CELLS
    cuts = search(tables[:, 0], levels * total)
    mass, squares = (take(tables[:, i], cuts) / total ** (i + 1) for i in range(2))
    whole = tables[:, 1, -1:] / total**2

    def effect(away: Blocks, mass: Rows, squares: Rows) -> Column:
        """The variance of some masses, over what it would be without dependence."""
        expected = (squares * (1 - 2 * mass) + whole * mass**2).sum(1, keepdims=True)
        found = factor * (away**2).sum((1, 2))[:, None] / xp.maximum(expected, 1e-30)
        return beyond_chance(found, 0 * found + 1 / blocks.shape[1])

    def cells(table: NdArray, last: NdArray) -> NdArray:
        return steps(xp.concatenate([preceded(0, table), last], -1))

    in_cells = effect(
        cells(away, 0 * away[..., :1]), cells(mass, 1 + 0 * whole), cells(squares, whole)
    )
    raised = xp.maximum(in_cells / binned.dispersion[:, None], 1.0)
    binned = binned._replace(
        counts=binned.counts / raised, dispersion=binned.dispersion * raised[:, 0], blocks=blocks
    )
    return binned, effect(away, mass, squares)
