"""A density in words: its repr, and its row of a summary table."""

import itertools
from typing import TYPE_CHECKING

import jax
import numpy as np

from htf_jax._arrays import NdArray, is_readable
from htf_jax._density import queries
from htf_jax._density.distribution import peaks
from htf_jax._density.functionals import atoms
from htf_jax._density.record import Labels, Record, row_of
from htf_jax._messages import listing
from htf_jax._status import Status

if TYPE_CHECKING:
    import pandas

SHOWN_ATOMS = 3
SHOWN_DISPERSION = 1.2  # a smaller factor changes nothing that one could see
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
PROMINENCE = 0.05


def _plain(x: NdArray) -> str:
    return str(x) if x.dtype.kind in "mM" else f"{x:.6g}"


def spreading(record: Record) -> list[str]:
    """What was done about one density's heaps and repeated values, other than its atoms."""
    binned, parts = record.binned, []
    if binned.heaps > 0:
        parts.append(f"heaps every {float(binned.heaps * record.domain.scale):.4g} spread")
    if binned.dispersion >= SHOWN_DISPERSION:
        parts.append(f"dispersion={float(binned.dispersion):.3g}")
    return parts


def treatment(record: Record, labels: Labels) -> list[str]:
    """What was done about one density's ties."""
    x, mass = atoms(record, labels)
    listed = [f"{_plain(x[i])}: {mass[i]:.1%}" for i in np.sort(np.argsort(-mass)[:SHOWN_ATOMS])]
    listed += [f"and {len(x) - SHOWN_ATOMS} more"] * (len(x) > SHOWN_ATOMS)
    return [f"atoms={{{', '.join(listed)}}}"] * bool(listed) + spreading(record)


def describe(record: Record, labels: Labels) -> str:
    """One line on what was fitted, chosen and left out."""
    if not (is_readable(record) and isinstance(record.status, np.ndarray | np.generic | jax.Array)):
        return f"Density(batch_shape={getattr(record.status, 'shape', '?')})"
    status, choice, binned = np.asarray(record.status), record.choice, record.binned
    if status.ndim:
        parts = [f"batch_shape={status.shape}"]
        parts += [f"names=[{listing(labels.names)}]"] if labels.names else []
        rows = {
            "failed": status != 0,
            "with_atoms": (status == 0) & binned.unsmoothed.any(-1),
            "with_heaps": (status == 0) & (binned.heaps > 0),
            "with_dispersion": (status == 0) & (binned.dispersion >= SHOWN_DISPERSION),
        }
        parts += [f"{name}={int(flags.sum()):,}" for name, flags in rows.items() if flags.any()]
    elif status == 0 and labels.smoothing.rule == "joint":
        parts = [f"n={float(record.size):.10g}", "from a joint fit"]
    elif status:
        parts = [f"status={Status(int(status)).name}"]
    else:
        parts = [f"n={float(record.size):.10g}"]
        if record.effective_size * SHOWN_DISPERSION <= record.size:
            parts.append(f"effective_size={float(record.effective_size):.0f}")
        parts += [f"bins={binned.bins}", f"k={choice.k}", f"tau={choice.tau:.3g}"]
        parts += [f"knots={choice.knots.sum()}", f"df={choice.df:.1f}", *treatment(record, labels)]
    missing = np.asarray(record.missing).sum(dtype=np.int64)
    parts += [f"missing={missing}"] if missing else []
    parts += [f"missing_labels={labels.missing_labels}"] if labels.missing_labels else []
    parts += [f"skipped=[{listing(labels.skipped)}]"] if labels.skipped else []
    parts += [f"dtype={labels.time}"] if labels.time else []
    return f"Density({', '.join(parts)})"


def summary(record: Record, labels: Labels) -> "pandas.DataFrame":
    """A row for each density."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("summary() needs pandas: install the extra 'summary'.") from error
    if not is_readable(record):
        raise ValueError("summary() is for concrete densities, outside jit.")
    record = jax.tree.map(np.asarray, record)
    batch, modes, ties = record.status.shape, [], []
    for own in (row_of(record, index) for index in np.ndindex(batch)):
        found = peaks(own.curve, own.binned.slots, PROMINENCE, labels.smoothing.periodic)
        modes.append(0 if own.status else len(found))
        ties.append("" if own.status else ", ".join(treatment(own, labels)))
    columns = {
        "n": record.size,
        "missing": record.missing,
        "effective_size": np.where(record.status == 0, record.effective_size, np.nan),
        "mean": queries.ask(queries.mean, record, labels),
        "std": queries.spread(record, labels),
        **{f"{q:.0%}": queries.ask(queries.ppf, record, labels, q) for q in QUANTILES},
        "modes": modes,
        "status": [Status(code).name for code in record.status.ravel()],
        "ties": ties,
    }
    axes = [
        *map(range, batch[:-1]),
        *([list(labels.names or range(batch[-1]))] if batch else [[0]]),
    ]
    names = axes[0] if len(axes) == 1 else list(itertools.product(*axes))
    return pandas.DataFrame({k: np.ravel(x) for k, x in columns.items()}, pandas.Index(list(names)))
