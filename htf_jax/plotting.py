"""Pictures of densities and paths. It needs the extra `plot`."""

from collections.abc import Sequence

import numpy as np

from htf_jax._bootstrap.bands import Band
from htf_jax._density.density import Density
from htf_jax._density.panel import Axes
from htf_jax._fitting.path import Path
from htf_jax._joint.contours import MASSES
from htf_jax._joint.corner import corner
from htf_jax._joint.density import JointDensity

__all__ = ["corner", "plot_density", "plot_joint", "plot_path"]


def plot_density(
    density: Density,
    ax: Axes | np.ndarray | None = None,
    *,
    kind: str | None = None,
    histogram: bool = True,
    band: Band | None = None,
    hdi: float | None = None,
    logx: bool | None = None,
    logy: bool | None = None,
    **style: object,
) -> Axes | np.ndarray:
    """Draws a density over its histogram, or a batch. Returns the axes.

    An atom runs off the top, labelled with its mass. Values over many decades get curved axes, and
    other heavy tails are cut from view. A batch of more than 144 shows its first 36.

    Args:
        density: One density, or a batch.
        ax: The axes; by default the current ones. For a batch: one per density, or one for all;
            by default a new figure.
        kind: For a batch: `"panels"`, `"overlay"`, `"ridge"` or `"violin"`. Ridges and violins are
            each scaled to their own peak, and a violin marks the median and the quartiles.
        histogram: Whether to draw the counts behind the curve.
        band: A band to shade, from `Replicates.band`.
        hdi: The mass of a highest-density region to shade.
        logx: Whether x is on a logarithmic axis; by default chosen from the density.
        logy: The same for the density; by default as x.
        **style: Passed to `Axes.plot`.
    """
    return density.plot(
        ax, kind=kind, hdi=hdi, histogram=histogram, band=band, logx=logx, logy=logy, **style
    )


def plot_joint(
    joint: JointDensity,
    ax: Axes | np.ndarray | None = None,
    *,
    masses: Sequence[float] = MASSES,
    fill: bool = True,
    logx: bool | None = None,
    logy: bool | None = None,
    **style: object,
) -> Axes | np.ndarray:
    """Draws the contours that enclose given masses. Returns the axes.

    On a logarithmic axis the density is taken per unit of that axis. A batch shows its first 36.

    Args:
        joint: One joint density, or a batch.
        ax: The axes; by default the current ones. For a batch: one per density, or one for all;
            by default a new figure.
        masses: The masses that the contours enclose.
        fill: Whether to shade between them.
        logx: Whether x is on a logarithmic axis; by default chosen from its marginal.
        logy: The same for y.
        **style: Passed to `Axes.plot`: a colour, a line width, a line style or a label.
    """
    return joint.plot(ax, masses=masses, fill=fill, logx=logx, logy=logy, **style)


def plot_path(path: Path, ax: Axes | None = None, **style: object) -> Axes:
    """Draws one path's AIC, less its minimum, against τ, and marks the choice. Returns the axes."""
    return path.plot(ax, **style)
