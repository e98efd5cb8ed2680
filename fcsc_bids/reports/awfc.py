"""The report's account of an awFC folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fcsc_bids.findings import counted
from fcsc_bids.formats.tables import read_own_matrix, read_own_table
from fcsc_bids.formats.text import read_json
from fcsc_bids.reports.figures import charts, glass, group_charts
from fcsc_bids.reports.page import Block, Page

_ANSWERS = {"yes": "Yes.", "no": "No.", "undecided": "Undecided."}
_MEASURES = {
    "networks": "Networks in a subject",
    "fc_within": "FC within networks",
    "fc_between": "FC between networks",
    "sc_strong_within": "Share of pairs with SC over 0.5, within",
    "sc_strong_between": "Share of pairs with SC over 0.5, between",
    "fc_sc_correlation": "Correlation of FC with SC",
    "morans_i": "Moran's I",
}


def _add_networks(page: Page, folder: Path) -> None:
    regions = read_own_table(folder / "regions.tsv")
    networks = read_own_table(folder / "network_summary.tsv")
    labels, names = regions["network"].to_numpy(), list(networks["name"])

    def in_glass() -> Any:
        pairs = read_own_table(folder / "pairs.tsv").query("significant")
        rows = pd.Index(regions["name"])
        links = np.c_[rows.get_indexer(pairs["first"]), rows.get_indexer(pairs["second"])]
        return glass.networks_in_glass(regions[["x", "y", "z"]].to_numpy(), labels, names, links)

    def consensus() -> Any:
        order = np.argsort(np.where(labels > 0, labels, labels.max() + 1), kind="stable")
        panel = charts.Panel(
            "Share of subjects",
            read_own_matrix(folder / "coassignment.tsv")[np.ix_(order, order)],
            "cividis",
            0,
            1,
        )
        return charts.matrices(
            [panel], [["In no network", *names][n] for n in labels[order]], height=6.0
        )

    if names and "x" in regions:
        page.figure(
            "The group's networks",
            "Up to twelve, with their counts of regions, from above and from the side. Lines "
            "join pairs whose correlation is significantly over 0.25. Real networks are mostly "
            "symmetric, and none takes half the brain.",
            in_glass,
        )
    if names:
        members = regions[labels > 0].groupby("network")
        shown = {
            "Network": names,
            "Regions": networks["regions"],
            "Overlap with its Yeo network": networks["yeo_share"],
            "FC: min, quartiles, max": [
                ", ".join(f"{v:.2f}" for v in row) for row in networks.filter(like="fc_").to_numpy()
            ],
            "Pairs with SC over 0.5": networks["sc_strong_share"],
            "Significant pairs": [
                f"{n} of {total}" if able else "too few subjects"
                for n, total, able in networks[
                    ["significant_pairs", "pairs", "testable"]
                ].to_numpy()
            ],
            "Stability": members["stability"].mean().to_numpy(),
        }
        page.table(
            "Summary of each network",
            pd.DataFrame(shown),
            "Stability is 1 when resampling the subjects never changes a network; networks.tsv "
            "lists the members.",
        )
    page.figure(
        "Consensus",
        "How often two regions share a network. Clear networks are bright blocks with little "
        "between them.",
        consensus,
    )


def _add_comparison(page: Page, folder: Path, summary: dict[str, Any]) -> None:
    def within_and_between() -> Any:
        table = read_own_table(folder / "subject_summary.tsv")
        ours, plain = (table[table["clustering"] == name] for name in ("awFC", "unweighted"))
        sides, kinds = ("Within", "Between"), ("awFC", "Unweighted")
        return group_charts.paired(
            {
                "Mean FC": (ours["fc_within"].to_numpy(), ours["fc_between"].to_numpy(), sides),
                "Share of pairs with SC over 0.5": (
                    ours["sc_strong_within"].to_numpy(),
                    ours["sc_strong_between"].to_numpy(),
                    sides,
                ),
                "FC within networks": (
                    ours["fc_within"].to_numpy(),
                    plain["fc_within"].to_numpy(),
                    kinds,
                ),
                "Moran's I": (ours["morans_i"].to_numpy(), plain["morans_i"].to_numpy(), kinds),
            }
        )

    page.figure(
        "Within against between networks",
        "A line for each subject's own networks, and the mean in blue. Both FC and SC should be "
        "higher within. These use the data that were clustered, so they describe the networks "
        "and prove nothing.",
        within_and_between,
    )
    rows = [
        (title, *(summary["means"][name][key] for name in ("awFC", "unweighted")))
        for key, title in _MEASURES.items()
    ]
    page.table(
        "Beside unweighted clustering",
        pd.DataFrame(rows, columns=["Mean over subjects", "awFC", "Unweighted"]),
    )


def add_awfc(page: Page, folder: Path, nodes: str = "regions") -> None:
    """Two sections: the networks, and whether anatomy helped."""
    summary = read_json(folder / "summary.json")
    attenuation = float(summary["lambda"])
    page.section("Networks")
    weight = (
        "is infinite: anatomy has no weight" if np.isinf(attenuation) else f"is {attenuation:g}"
    )
    page.text(
        f"{counted(summary['subjects'], 'subject')} and {summary['regions']} {nodes} give "
        f"{summary['networks']} networks. Lambda {weight}. The connection probability is over "
        f"0.5 in {summary['strong_pair_share']:.1%} of pairs."
    )
    _add_networks(page, folder)
    page.figure(
        "Choosing lambda and G",
        "Orange marks the choices. A clear peak at a finite lambda means that anatomy is of use; "
        "a flat or rising curve, that it is not. Each subject's G should sit where its curve "
        "levels off.",
        lambda: group_charts.selection_curves(
            read_own_table(folder / "lambda_curve.tsv"),
            attenuation,
            read_own_table(folder / "cluster_curves.tsv"),
        ),
    )
    _add_comparison(page, folder, summary)
    page.section("Did anatomy help?")
    page.add(Block("answer", summary["verdict"], _ANSWERS[summary["anatomy_helped"]]))
    controls = read_own_table(folder / "controls.tsv")
    if summary["anatomy_helped"] != "undecided":
        page.figure(
            f"Anatomy against the controls, at lambda {summary['controls_lambda']:g}",
            "Means over subjects, with 95% intervals. Anatomy helped if every interval on the "
            "left lies right of 0. Agreement between halves does not decide: any fixed prior "
            "raises it, even a wrong one.",
            lambda: group_charts.intervals(controls),
        )
    page.table(
        "The same, as numbers",
        controls.set_axis(
            ["Control", "Measure", "With anatomy", "With the control", "Gain", "95% from", "to"],
            axis=1,
        ),
    )
