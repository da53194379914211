"""Time and memory for large work. Each row runs in a new process, so compiling is included."""

from collections.abc import Iterator

from bench.probes import measure
from bench.report import table


def rows() -> Iterator[list[object]]:
    for size in (10_000, 100_000):
        seconds, megabytes, fitted = measure("columns", size, 1000)
        work = f"{size:,} columns of 1,000 with missing values, {fitted:,} fitted"
        yield [work, seconds, f"{megabytes:.0f} beyond the input and the result"]
    yield ["10⁶ rows in 1,000 unequal groups", *measure("groups", 10**6, 1000)]
    yield ["Bands for 1,000 variables, from 200 replicates each", *measure("bands", 1000, 200)]
    yield ["The 45 pairs of 10 variables, n = 10⁴", *measure("pairs", 10, 10**4)]
    for chunks in (10, 300):
        seconds, megabytes, counted = measure("stream", chunks, 10**6)
        yield [f"A `Histogram` of {counted:,} points, and its fit", seconds, megabytes]


if __name__ == "__main__":
    table("Compiling included", ["Work", "Seconds", "Peak MB"], rows())
