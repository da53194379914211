"""Many variables in one call, and many points in constant memory."""

from collections.abc import Iterator
from typing import Any

from bench.probes import measure
from bench.report import table


def rows() -> Iterator[list[Any]]:
    seconds, megabytes, fitted = measure("columns", 10_000, 1000)
    yield [f"10,000 columns of 1,000 with missing values; {fitted:,} converged", seconds, megabytes]
    for chunks in (10, 1000):
        seconds, megabytes, counted = measure("stream", chunks, 10**6)
        yield [f"A `Histogram` of {counted:,} points, and its fit", seconds, megabytes]


if __name__ == "__main__":
    table("Compiling included", ["Work", "Seconds", "Peak MB beyond the input"], rows())
