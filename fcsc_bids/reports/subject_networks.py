"""The parts of a subject's report that show connectivity."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array
from fcsc_bids.bids.derivatives import published_atlas
from fcsc_bids.bids.quality import is_rest
from fcsc_bids.bids.records import Record, Records
from fcsc_bids.formats.images import read_image
from fcsc_bids.formats.tables import read_own_matrix, read_own_table
from fcsc_bids.geometry.image import grid_around
from fcsc_bids.geometry.resampling import resample
from fcsc_bids.reports.figures import charts, glass, style
from fcsc_bids.reports.figures.charts import Panel
from fcsc_bids.reports.page import Page
from fcsc_bids.reports.subject_images import AnatomyPictures, run_title
from fcsc_bids.resources.atlases import YEO_NETWORKS, Atlas, yeo_shares


def network_order(atlas: Atlas) -> tuple[Array, list[str]]:
    """Rows by network, and each one's network: the atlas's own, or the nearest of Yeo-7."""
    if "network" in atlas.table:
        networks = atlas.table["network"].fillna("Other").astype(str).to_numpy(dtype=object)
    else:
        shares = yeo_shares(atlas.labels, len(atlas))
        networks = np.where(
            shares.sum(axis=1) > 0.25, np.take(YEO_NETWORKS, shares.argmax(axis=1)), "Other"
        )
    order = np.argsort(pd.factorize(networks)[0], kind="stable")
    return order, [str(name) for name in networks[order]]


def _panel(record: Record, order: Array) -> Panel:
    functional = record.kind == "connectivity"
    matrix = read_own_matrix(record["pearson" if functional else "count"])[np.ix_(order, order)]
    if functional:
        return Panel(f"{run_title(record)}: Pearson r", matrix, "RdBu_r", -0.8, 0.8)
    return Panel(f"{run_title(record)}: log10(1 + streamlines)", np.log10(1 + matrix), "Blues")


def _add_atlas(page: Page, records: Records, name: str) -> None:
    functional = sorted(
        records.of("connectivity", atlas=name), key=lambda record: not is_rest(record)
    )
    structural = records.of("connectome", atlas=name)
    everything = [*functional, *structural]
    atlas = published_atlas(records.root, name)
    if any(record.metrics["regions"] != len(atlas) for record in everything):
        page.text(f"The atlas {name} has changed since these matrices were made.")
        return
    order, groups = network_order(atlas)

    def coverage() -> Any:
        shares = {
            run_title(r): read_own_table(
                r["bold_coverage" if r.kind == "connectivity" else "dwi_coverage"]
            )["coverage"].to_numpy()[order]
            for r in everything
        }
        return charts.coverage(shares, groups, everything[0].settings["minimum_coverage"])

    page.figure(
        f"Coverage of {name}",
        "Each mark is a region. Nearly all should be close to 1; those under the dashed line are "
        "n/a in that run's matrices.",
        coverage,
    )
    first = [*functional[:1], *structural[:1]]
    others = [record for record in everything if record not in first]
    for pair in (first, *(others[n : n + 2] for n in range(0, len(others), 2))):
        page.figure(
            f"Connectivity of {name}, by network",
            "Function should show red blocks on the diagonal. Structure is sparser, and mostly "
            "within a hemisphere (each block holds the left, then the right). Grey is n/a.",
            partial(
                lambda own: charts.matrices([_panel(record, order) for record in own], groups), pair
            ),
        )


def add_connectivity(page: Page, records: Records) -> None:
    """For each atlas: coverage, and function beside structure."""
    page.section("Connectivity")
    for name in sorted(
        {r.entities["atlas"] for kind in ("connectivity", "connectome") for r in records.of(kind)}
    ):
        _add_atlas(page, records, name)


def _network_figure(
    rois: Record, tracts: Record | None, name: str, pictures: AnatomyPictures
) -> Any:
    frame = pictures.frame()
    names = [own.rpartition("_")[2] for own in rois.metrics["networks"][name]]
    grid = grid_around(np.array([frame.low, frame.high]), 2.0)
    brain = resample(pictures.image("tissue_GM"), grid).data
    labels = resample(read_image(rois[f"labels:{name}"]), grid, order=0).data.astype(int)
    white = (
        resample(read_image(tracts[f"pair_voxels:{name}"]), grid, order=0).data
        if tracts
        else 0 * brain
    )
    figure, axes = style.canvas(2.7, 1, 4, width_ratios=[0.85, 1.1, 1, 1])
    for own, view in zip(axes.flat, (glass.ABOVE, glass.SIDE), strict=False):
        along = 3 - sum(view)
        depth = brain.sum(axis=along).T
        picture = np.repeat(1 - 0.22 * np.sqrt(depth / depth.max())[..., None], 3, axis=2)
        picture[white.any(axis=along).T] = 0.25
        picture[labels.any(axis=along).T] = style.category_colours(labels.max(axis=along).T)[
            labels.any(axis=along).T
        ]
        own.imshow(picture, origin="lower", interpolation="bilinear")
        glass.glass(own, view, outline=False)
    for number, label in enumerate(names[:20], 1):
        if (labels == number).any():
            axes[0, 0].text(
                *np.argwhere(labels == number).mean(axis=0)[:2],
                label,
                size=7,
                ha="center",
                va="center",
                bbox={"fc": "white", "alpha": 0.7, "lw": 0, "pad": 0.8},
            )
    charts.draw_matrix(
        axes[0, 2],
        Panel("Pearson r", read_own_matrix(rois[f"pearson:{name}"]), "RdBu_r", -1, 1),
        names,
    )
    if tracts:
        charts.draw_matrix(
            axes[0, 3],
            Panel(
                "Mean FA of the tract", read_own_matrix(tracts[f"fa:{name}"]), "viridis", 0.2, 0.7
            ),
            names,
        )
    else:
        axes[0, 3].set_axis_off()
    return figure


def add_own_networks(page: Page, records: Records, pictures_of: Any) -> None:
    """Each of the subject's networks, with the tracts between its parts."""
    page.section("Own networks")
    for ica in records.of("ica"):
        table = read_own_table(ica["matches"]).rename(
            columns={
                "name": "Network",
                "map": "Component",
                "correlation": "Match (r)",
                "dice": "Dice",
                "used": "Used",
            }
        )
        page.table(
            f"Independent components of {run_title(records.before(ica, 'bold'))}",
            table,
            "A clear match is 0.3 or more. Short runs give weak ones. A network is shown below if "
            "its map has two clusters or more.",
        )
    for rois in records.of("rois"):
        tracts = next(iter(records.after(rois, "tracts")), None)
        pictures = pictures_of(records.before(rois, "bold"))
        for name in rois.metrics["networks"]:
            structure = (
                " Dark grey is white matter that joins two of them; a grey cell means that no "
                "tract does." * bool(tracts)
            )
            page.figure(
                f"{name}: ROIs, function{' and structure' * bool(tracts)}",
                "The network's ROIs, from above and from the side. They should be roughly "
                "symmetric. They were chosen from this run, which inflates their "
                f"correlations.{structure}",
                partial(_network_figure, rois, tracts, name, pictures),
            )
