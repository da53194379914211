"""`fit` and `fit_counts`: from users' arguments to a `Density`."""

from functools import partial
from typing import cast

import numpy as np
from jaxtyping import ArrayLike

from htf_jax._arrays import MAX_BINS, NdArray, check_choice, check_size, is_traced, real_array
from htf_jax._binning.binned import ends_of
from htf_jax._binning.checking import Samples
from htf_jax._binning.counting import Binning
from htf_jax._density.density import Density
from htf_jax._density.record import Labels, Smoothing
from htf_jax._fitting.grouped import fit_groups, group_names
from htf_jax._fitting.pipeline import Options, Request
from htf_jax._fitting.reporting import report
from htf_jax._fitting.running import DATA_BINS_TRACED, run_request
from htf_jax._inputs.containers import Axis, Table, flattened, read_samples, unwrapped
from htf_jax._inputs.histograms import (
    Counted,
    Plottable,
    check_not_normalised,
    read_counts,
    read_plottable,
)
from htf_jax._inputs.matching import Names, per_density
from htf_jax._inputs.numbers import Values, centred, read_numbers
from htf_jax._inputs.samples import (
    Bounds,
    key_columns,
    read_bounds,
    read_clusters,
    read_edges,
    read_groups,
    read_weights,
)
from htf_jax._keys import Key, key_words
from htf_jax._runtime.settings import standard_promotion
from htf_jax._status import Status


def read_smoothing(
    k: int | str, tau: ArrayLike | str, penalty: str, periodic: bool, sweep: str, precision: str
) -> Smoothing:
    """Checks the options that say how to smooth."""
    check_choice("k", k, ("auto", 0, 1, 2, 3))
    check_choice("penalty", penalty, ("l1", "l2"))
    check_choice("sweep", sweep, ("auto", "sequential", "parallel"))
    check_choice("precision", precision, ("float64", "float32"))
    rule = "fixed"
    if isinstance(tau, str):
        check_choice("tau, unless a number,", tau, ("auto", "aic", "aic-grid", "cv"))
        rule = "aic" if (tau, penalty) == ("auto", "l2") else tau
    return Smoothing(None if k == "auto" else int(k), rule, penalty, periodic, sweep, precision)


def _read_bins(bins: Values, table: Table) -> tuple[str, int, NdArray | None]:
    """The rule; the number of slots, unless the sample's size sets it; and any edges."""
    if not isinstance(bins, str):
        if np.ndim(bins) == 0:  # type: ignore[arg-type]
            return "equal", check_size("bins", bins, MAX_BINS), None
        edges = read_edges(bins, table)
        return "edges", edges.shape[-1] - 1, edges
    check_choice("bins, unless a count or edges,", bins, ("auto", "paper", "data"))
    if bins != "data":
        return bins, 0, None
    if is_traced(table.values):
        raise ValueError(DATA_BINS_TRACED)
    distinct = (np.diff(np.sort(np.asarray(table.values, np.float64))) > 0).sum(-1).max(initial=1)
    name = "With bins='data', the number of distinct values"
    return bins, check_size(name, distinct + 1, MAX_BINS), None


def read_adjust(adjust: Values, names: Names | None) -> NdArray | None:
    """The factors, or None if the choice is left as it is."""
    if isinstance(adjust, float) and adjust == 1:
        return None
    factor = real_array(per_density(adjust, names, "adjust"), "adjust")
    if not is_traced(factor) and not ((factor > 0) & (factor < np.inf)).all():
        raise ValueError(f"{Status.BAD_ADJUST.advice} It is {factor}.")
    return 1.0 * factor if is_traced(factor) or factor.ndim or factor != 1 else None


def _request(
    samples: Samples, labels: Labels, tau: ArrayLike | str, key: Key | None, adjust: Values
) -> Request:
    rule, factor = labels.smoothing.rule, read_adjust(adjust, labels.names)
    if factor is not None and rule != "auto":
        raise ValueError("adjust leans the default's choice, so it needs tau='auto', penalty='l1'.")
    return Request(
        samples,
        real_array(per_density(tau, labels.names, "tau"), "tau") if rule == "fixed" else None,
        key_words(0 if key is None else key) if rule == "cv" else None,
        factor,
    )


def _for_groups(table: Table, names: Names) -> Table:
    """The table's labels and offsets, with a row for each group and column."""
    offset, rounding = (np.resize(x, len(names)) for x in (table.offset, table.rounding))
    return table._replace(offset=offset, rounding=rounding, names=names)


@standard_promotion
def fit(
    samples: Values,
    *,
    k: int | str = "auto",
    tau: ArrayLike | str = "auto",
    bins: Values = "auto",
    bounds: Bounds | None = None,
    weights: Values | None = None,
    axis: Axis = None,
    by: Values | None = None,
    adjust: Values = 1.0,
    correlated: bool = False,
    clusters: Values | None = None,
    nan_policy: str = "omit",
    period: Values | None = None,
    penalty: str = "l1",
    heaping: bool = True,
    binning: str = "nearest",
    key: Key | None = None,
    sweep: str = "auto",
    precision: str = "float64",
    progress: bool = False,
) -> Density:
    """Estimates the density of a sample, or of each in a batch. It works under `jit` and `vmap`.

    Args:
        samples: Numbers or dates: a list, an array or a series. A pandas, Polars or Arrow table
            gives a density per numeric column, and a dict, an xarray Dataset or an ArviZ
            posterior one per variable.
        k: The degree of the pieces of the log density, 0 to 3. `"auto"` considers 0, 1 and 2.
        tau: `"auto"` averages many fits. `"aic"` is the paper's rule on the whole path,
            `"aic-grid"` the same on its five values, and `"cv"` cross-validation. A number is
            `solve`'s τ on the fit's own counts, with bins one unit apart on average.
        bins: `"auto"`; `"paper"` for 10·n^0.4 equal bins; `"data"` for one per distinct value
            (not under `jit`, and its edges reveal the sample); a count of equal bins; or edges.
        bounds: `(low, high)`, outside which there is no mass. Either may be `None`, or a dict or
            series by name.
        weights: Relative weights, or a column's name. Frequencies go through `fit_counts`.
        axis: The axis of the observations, or a tuple of them, by number or by name. An array of
            several axes needs it.
        by: A label for each observation, or the names of columns: one density per group.
        adjust: Above 1 is smoother and below 1 rougher, as with a kernel's bandwidth.
        correlated: Whether the observations are in the order of a time series or Markov chain. Of
            several axes, the last is time.
        clusters: A label for each observation, or a column's name. Those with one label may
            depend on each other.
        nan_policy: `"omit"` leaves missing values out and counts them; `"raise"` refuses them.
        period: For angles and times of day. The circle starts at the lower bound, or at 0.
        penalty: `"l1"`, or `"l2"` for the squared penalty, whose `"auto"` is `"aic"`.
        heaping: With `tau="auto"`, whether to treat the spikes that rounding leaves as noise.
        binning: `"linear"` shares each value between two bins, which makes the fit a continuous
            function of the samples, with an exact derivative.
        key: A JAX key or an integer, for the folds of `"cv"`. Without one they are always the same.
        sweep: The form of the linear solve; see `solve`.
        precision: `"float32"` gives the device no float64 at all, for one that lacks it or is slow
            at it. Subtract a large offset from the sample first. See also `solve`.
        progress: Whether a concrete batch on a CPU shows a bar; it needs tqdm.

    Raises:
        ValueError: If one concrete sample cannot be fitted. A batch warns instead, and fits its
            other rows. Under `jit` or `vmap` the status says it.
        TypeError: If the sample holds text or complex numbers.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=5000)
        >>> float(htf.fit(y).pdf(0.0).round(1))
        0.4
        >>> int(htf.fit(y, k=1, tau="aic", bins="paper").bins)  # the paper's estimator
        302
    """
    smoothing = read_smoothing(k, tau, penalty, period is not None, sweep, precision)
    check_choice("nan_policy", nan_policy, ("omit", "raise"))
    check_choice("binning", binning, ("nearest", "linear"))
    if correlated and clusters is not None:
        raise ValueError("Give correlated or clusters, not both. A cluster may be a whole series.")
    samples = unwrapped(samples)
    named = [x for x in (weights, clusters) if isinstance(x, str)] + key_columns(by, samples)
    table = read_samples(samples, axis, without=named)
    given = None if weights is None else read_weights(weights, samples, table)
    members = None if clusters is None else read_clusters(clusters, samples, table)
    groups, unlabelled = None if by is None else read_groups(by, samples, table), 0
    if groups is not None:
        if (unlabelled := int((groups.codes < 0).sum())) and nan_policy == "raise":
            raise ValueError(f"by has {unlabelled:,} missing labels, and nan_policy is 'raise'.")
        if table.batch and table.names is None:
            table = flattened(table, list(map(range, table.batch)))
        table = _for_groups(table, group_names(groups, table.names))

    rule, slots, edges = _read_bins(bins, table)
    if period is not None and rule == "edges":
        raise ValueError("With period, give bins as a count, or use fit_counts with periodic=True.")
    limits, automatic = read_bounds(bounds, period, table), smoothing.rule == "auto"
    rows = Samples(
        table.values, table.offset, limits, table.rounding, given, edges, members, table.padding
    )
    labels = Labels(smoothing, table.time, table.names, table.skipped, unlabelled)
    how = Binning(rule, slots, bool(heaping) and automatic, smoothing.periodic, binning == "linear")
    how = how._replace(
        strict=nan_policy == "raise", correlated=bool(correlated), local_noise=automatic
    )
    run = partial(run_request, options=Options(how, smoothing), progress=progress)
    request = _request(rows, labels, tau, key, adjust)
    density = Density(run(request) if groups is None else fit_groups(request, groups, run), labels)
    report(density, rows)
    return density


@standard_promotion
def fit_counts(
    counts: Values | Plottable,
    edges: Values | None = None,
    *,
    variances: Values | None = None,
    adjust: Values = 1.0,
    k: int | str = "auto",
    tau: ArrayLike | str = "auto",
    bounds: Bounds | None = None,
    periodic: bool = False,
    penalty: str = "l1",
    key: Key | None = None,
    sweep: str = "auto",
    precision: str = "float64",
    progress: bool = False,
) -> Density:
    """Estimates a density from a histogram, even or uneven, or from each in a batch.

    Args:
        counts: Frequencies, shape `(..., bins)`. Their size sets the smoothing, so do not
            normalise them. Or a histogram of boost-histogram, hist or uproot, which brings its
            own edges and variances; its axes of categories give a named batch.
        edges: Increasing edges, shape `(..., bins + 1)`.
        variances: For weighted counts, each bin's sum of squared weights.
        adjust: As in `fit`.
        k: As in `fit`.
        tau: As in `fit`.
        bounds: As in `fit`. Without them, tails go on beyond the edges.
        periodic: Whether the last edge meets the first.
        penalty: As in `fit`.
        key: As in `fit`.
        sweep: As in `fit`.
        precision: As in `fit`.
        progress: As in `fit`.

    Examples:
        >>> density = htf.fit_counts([10, 40, 90, 40, 10], np.arange(6), bounds=(0, 5))
        >>> float(density.ppf(0.5).round(2))
        2.5
    """
    if hasattr(counts, "variances") and hasattr(counts, "axes"):
        if edges is not None or variances is not None:
            raise ValueError("A histogram object has its own edges and variances; leave them out.")
        given = read_plottable(cast(Plottable, counts))
    elif edges is None:
        raise TypeError("fit_counts needs edges, unless counts is a histogram object.")
    else:
        given = Counted(cast(Values, counts), edges, variances)
    periodic = bool(periodic) or given.periodic
    smoothing = read_smoothing(k, tau, penalty, periodic, sweep, precision)
    values, found = read_counts(given.counts, "counts"), read_numbers(given.edges, "edges")
    spread = None if given.variances is None else read_counts(given.variances, "variances")
    if values.ndim == 0 or found.values.shape[-1:] != (values.shape[-1] + 1,):
        raise ValueError(
            f"edges must have one more entry than counts on the last axis; the shapes are "
            f"{found.values.shape} and {values.shape}."
        )
    if spread is not None and spread.shape != values.shape:
        raise ValueError(
            f"variances must have the counts' shape {values.shape}, not {spread.shape}."
        )
    table = Table(values, centred(found)[1], np.zeros(()), found.time, given.names)
    cuts = read_edges(given.edges, table)
    if periodic and bounds is not None:
        raise ValueError("A periodic histogram is bounded by its edges; leave bounds out.")
    limits = ends_of(cuts) if periodic else read_bounds(bounds, None, table)
    options = Options(Binning("counts", values.shape[-1], periodic=periodic), smoothing)
    rows = Samples(values, table.offset, limits, table.rounding, spread, cuts)
    labels = Labels(smoothing, table.time, table.names)
    density = Density(
        run_request(_request(rows, labels, tau, key, adjust), options, progress), labels
    )
    report(density, None)
    if spread is None and smoothing.rule != "fixed":
        check_not_normalised(values, cuts)
    return density
