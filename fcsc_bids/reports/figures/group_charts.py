"""The charts of the group's report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.sphere import fibonacci_sphere
from fcsc_bids.reports.figures.glass import ABOVE, draw_lines, glass
from fcsc_bids.reports.figures.style import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    canvas,
    category_colours,
    short,
)

_MOST_LINES = 60


def qc_fc(correlations: Array, distances: Array, chance: Array) -> Any:
    """Each connection's correlation with motion over subjects, and that against its length."""
    figure, axes = canvas(3.2, 1, 2)
    bins = np.linspace(-1, 1, 61)
    axes[0, 0].hist(correlations, bins, density=True, color=BLUE, label="Observed")
    axes[0, 0].hist(
        chance, bins, density=True, histtype="step", color="#1c2430", label="Subjects shuffled"
    )
    axes[0, 0].set(xlabel="Correlation of a connection with mean FD", ylabel="Density")
    axes[0, 0].legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    axes[0, 1].hexbin(distances, correlations, gridsize=45, cmap="Blues", mincnt=1)
    trend = pd.Series(correlations).groupby((distances // 15) * 15 + 7.5).mean()
    axes[0, 1].plot(trend.index, trend, color=VERMILION)
    axes[0, 1].axhline(0, color=GREY, linewidth=0.8)
    axes[0, 1].set(xlabel="Distance between the regions (mm)", ylabel="Correlation with mean FD")
    return figure


def selection_curves(lambdas: pd.DataFrame, chosen: float, cuts: pd.DataFrame) -> Any:
    """The criterion over lambda, and each subject's h over G."""
    figure, axes = canvas(3.4, 1, 2)
    values = lambdas["lambda"].to_numpy(dtype=float)
    axes[0, 0].plot(lambdas["criterion"], "o-", color=BLUE)
    axes[0, 0].plot(
        np.flatnonzero(values == chosen),
        lambdas["criterion"][values == chosen],
        "o",
        color=VERMILION,
        markersize=11,
    )
    axes[0, 0].set_xticks(range(len(values)), ["∞" if np.isinf(v) else f"{v:g}" for v in values])
    axes[0, 0].set(
        xlabel="Lambda (most anatomy at the left, none at ∞)",
        ylabel="Criterion, as a share of each subject's best",
    )
    for _, own in list(cuts.groupby("participant_id"))[:_MOST_LINES]:
        axes[0, 1].plot(own["clusters"], own["h"], color=GREY, linewidth=0.7, alpha=0.7)
        axes[0, 1].plot(
            own["clusters"][own["chosen"]],
            own["h"][own["chosen"]],
            "o",
            color=VERMILION,
            markersize=4,
            zorder=3,
        )
    axes[0, 1].set(xlabel="Clusters, G", ylabel="Coherence, h")
    return figure


def paired(panels: Mapping[str, tuple[Array, Array, tuple[str, str]]]) -> Any:
    """A figure of panels, each with a line for each subject between two values, and their means."""
    figure, axes = canvas(3.1, 1, len(panels))
    for own, (title, (first, second, names)) in zip(axes.flat, panels.items(), strict=True):
        own.plot(
            [0, 1],
            [first[:200], second[:200]],
            "o-",
            color=GREY,
            linewidth=0.6,
            markersize=3,
            alpha=0.6,
        )
        own.plot(
            [0, 1],
            [pd.Series(first).mean(), pd.Series(second).mean()],
            "o-",
            color=BLUE,
            linewidth=2.5,
        )
        own.set_xticks([0, 1], names)
        own.set(xlim=(-0.35, 1.35))
        own.set_title(title, size=10)
    return figure


def energies(table: pd.DataFrame, kinds: Mapping[str, str]) -> Any:
    """A chart of each ROI's energies before and after optimisation, with a panel for each kind."""
    figure, axes = canvas(1.3 + 0.24 * len(table), 1, len(kinds), sharex=True, sharey=True)
    places = -np.arange(len(table))
    for own, (column, title) in zip(axes.flat, kinds.items(), strict=True):
        own.hlines(
            places, table[f"{column}_before"], table[f"{column}_after"], color=GREY, linewidth=1
        )
        own.plot(table[f"{column}_before"], places, "s", color=ORANGE, label="Before")
        own.plot(table[f"{column}_after"], places, "o", color=BLUE, label="After")
        own.set_title(title, size=10)
        own.set_xlabel("Mean trace-map distance")
    axes[0, 0].set_xlim(left=0)
    axes[0, 0].locator_params(axis="x", nbins=4)
    axes[0, 0].set_yticks(places, [short(name) for name in table["roi"]])
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    return figure


def bundles_and_maps(
    rows: Sequence[tuple[str, Sequence[Sequence[Array]], Array]], *, outline: bool
) -> Any:
    """Each row has an ROI's name, then each subject's streamlines and trace-map densities."""
    subjects = max(len(densities) for _, _, densities in rows)
    figure, axes = canvas(
        1.45 * len(rows) + 0.3, len(rows), 1 + subjects, width_ratios=[1.3] + [1] * subjects
    )
    x, y, z = fibonacci_sphere(rows[0][2].shape[1]).T
    # Lambert's equal-area view from above: up is the centre, and down the rim.
    disc = np.c_[x, y] * np.sqrt(2 / (1 + z + 1e-9))[:, None]
    for line, (name, bundles, densities) in zip(axes, rows, strict=True):
        for own in line:
            own.set_axis_off()
        glass(line[0], ABOVE, outline=outline)
        line[0].text(
            -0.08,
            0.5,
            short(name, 18),
            transform=line[0].transAxes,
            rotation=90,
            va="center",
            ha="right",
            size=9,
        )
        for number, (bundle, density, own) in enumerate(
            zip(bundles, densities, line[1:], strict=False), 1
        ):
            colour = category_colours(np.array([number]))
            draw_lines(line[0], bundle, ABOVE, colour, 0.4, 0.7)
            own.scatter(
                *disc.T,
                c=np.sqrt(density.astype(float)),
                s=9,
                cmap="cividis",
                vmin=0,
                vmax=0.6,
                linewidths=0,
            )
            own.set_aspect("equal")
            own.text(0, 0.95, "■", transform=own.transAxes, color=colour[0], size=9)
            for place, side in ((0.0, "L"), (0.93, "R")):
                own.text(place, 0, side, transform=own.transAxes, size=8, color="#4d5866")
    return figure
