"""Fits a Dask array without holding it: each block is counted, and the histograms are added."""

import dask
import dask.array as da
import numpy as np

import htf_jax as htf


@dask.delayed
def count(block: np.ndarray) -> htf.Histogram:
    return htf.Histogram(500, range=(0, 25)).update(block)


values = da.random.default_rng(0).exponential(size=10**7, chunks=10**6)
histogram = dask.delayed(sum)([count(block) for block in values.to_delayed()]).compute()
density = histogram.fit(bounds=(0, None))
print(histogram, density, sep="\n")
assert abs(density.ppf(0.99) - np.log(100)) < 0.02
