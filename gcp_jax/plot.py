"""Pictures of a solve and of a batch. They need the `plot` extra."""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np

from gcp_jax._solution import Phase, Solution, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["batch", "convergence"]


def _figure(columns: int) -> "Figure":
    try:
        pyplot = importlib.import_module("matplotlib.pyplot")
    except ImportError as error:
        if error.name not in ("matplotlib", "matplotlib.pyplot"):
            raise ImportError(
                f"gcp_jax.plot needs matplotlib, which is installed but fails to import: {error}. "
                "Upgrade it, or install the versions of JAX and NumPy that it supports."
            ) from error
        raise ImportError(
            "gcp_jax.plot needs matplotlib, from the extra gcp_jax[plot]. "
            'Install it with `pip install ".[plot]"` in a clone of gcp_jax.'
        ) from error
    return pyplot.subplots(1, columns, figsize=(3 + 3 * columns, 3.6), layout="constrained")[0]


def _words(member: Phase | Status) -> str:
    return member.name.lower().replace("_", " ")


def convergence(solution: Solution) -> "Figure":
    """Φ and the residual at every step of one solve made with `Options(history=True)`.

    Args:
        solution: The result of one instance.

    Returns:
        A matplotlib figure, shaded by the phase of each step.

    Examples:
        >>> import gcp_jax as gcp
        >>> sol = gcp.solve_ncp(lambda x: x**2 - 4, 1.0, options=gcp.Options(history=True))
        >>> gcp.plot.convergence(sol).axes[0].get_title()
        'success'
    """
    if solution.history is None:
        raise ValueError("This solution has no history. Solve with Options(history=True).")
    if np.ndim(solution.status):
        raise ValueError(
            "convergence draws one solve. Pick instance i with "
            "jax.tree.map(lambda a: a[i], solutions), or use gcp_jax.plot.batch."
        )
    steps = np.arange(int(solution.iterations) + 1)
    merit, residual, _, _, phase = (np.asarray(a)[steps] for a in solution.history)
    figure = _figure(1)
    axes = figure.axes[0]
    floor = float(np.finfo(merit.dtype).eps)  # stands in for an exact zero on the log axis
    axes.semilogy(steps, np.where(residual == 0, floor, residual), "ko-", ms=4, label="residual")
    axes.semilogy(steps, np.where(merit == 0, floor**2, merit), "s--", c="0.4", ms=3, label="Φ")
    for code in np.unique(phase[1:]):
        axes.broken_barh(
            [(step - 1, 1) for step in steps[phase == code]],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            facecolor=f"C{code - 1}",
            alpha=0.2,
            label=_words(Phase(code)),
        )
    axes.set(xlabel="iteration", title=_words(Status(int(solution.status))))
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return figure


def batch(solutions: Solution) -> "Figure":
    """Histograms of a batch's iterations and residuals, by status.

    Args:
        solutions: A batch of results.

    Returns:
        A matplotlib figure with two panels.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> import gcp_jax as gcp
        >>> sols = jax.vmap(lambda c: gcp.solve_ncp(lambda x: x**2 - c, 1.0))(jnp.arange(1.0, 9))
        >>> len(gcp.plot.batch(sols).axes)
        2
    """
    status, iterations, residual = (
        np.ravel(a) for a in (solutions.status, solutions.iterations, solutions.residual)
    )
    if not status.size:
        raise ValueError("This batch is empty, so there is nothing to draw.")
    figure = _figure(2)
    codes = np.unique(status)
    floor = np.finfo(residual.dtype).eps
    digits = np.log10(np.maximum(residual, floor))
    width = iterations.max() // 40 + 1
    panels: tuple[tuple[str, np.ndarray, Any], ...] = (
        ("iterations", iterations, np.arange(-0.5, iterations.max() + width, width)),
        (f"log₁₀ residual (at least {floor:.0e})", digits, 40),
    )
    for axes, (title, values, bins) in zip(figure.axes, panels, strict=True):
        edges = np.histogram_bin_edges(values[np.isfinite(values)], bins)
        for code in codes:
            group = values[status == code]
            label = f"{_words(Status(code))}: {len(group):,}"
            shown = group[np.isfinite(group)]
            axes.hist(shown, edges.tolist(), color=f"C{code}", alpha=0.8, label=label)
        axes.set(xlabel=title, ylabel="instances", ylim=(0.5, 2 * status.size), yscale="log")
    figure.axes[0].legend()
    return figure
