"""The files of an awFC analysis."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.bids.records import FORMAT_VERSION
from fcsc_bids.formats.tables import matrix_table, write_table
from fcsc_bids.formats.text import write_json
from fcsc_bids.networks.awfc import selection, validation
from fcsc_bids.networks.awfc.analysis import Analysis, AnalysisSettings, name_networks
from fcsc_bids.networks.awfc.distance import weighted_distance

COUNTS_METHOD = (
    "Those probabilities were 1 - 2^(-count/q) of the streamline counts, with q their 93rd "
    "percentile."
)


def distances_between(regions: pd.DataFrame) -> Matrix | None:
    """In mm, where the table has `x y z`."""
    return cdist(regions[["x", "y", "z"]], regions[["x", "y", "z"]]) if "x" in regions else None


def _summary(
    analysis: Analysis, participants: Sequence[str], settings: AnalysisSettings
) -> dict[str, Any]:
    from sklearn.metrics import adjusted_rand_score

    chosen, verdict = analysis.fit.clustering, analysis.verdict
    means = analysis.comparison.drop(columns="subject").groupby("clustering").mean()
    return {
        "FormatVersion": FORMAT_VERSION,
        "lambda": chosen.attenuation,
        "lambda_criterion": "fixed"
        if settings.clustering.attenuation
        else settings.clustering.criterion,
        "subjects": len(participants),
        "regions": len(chosen.networks),
        "networks": int(chosen.networks.max()),
        "network_sizes": np.bincount(chosen.networks)[1:],
        "unweighted_network_sizes": np.bincount(analysis.unweighted.networks)[1:],
        "agreement_with_unweighted": adjusted_rand_score(
            chosen.networks, analysis.unweighted.networks
        ),
        "clusters": dict(zip(participants, chosen.clusters, strict=True)),
        "strong_pair_share": analysis.fit.strong_share,
        "anatomy_helped": verdict.answer,
        "verdict": verdict.sentence,
        "controls_lambda": verdict.attenuation,
        "means": means.to_dict("index"),
        "settings": settings,
    }


def _write_subjects(
    folder: Path,
    analysis: Analysis,
    participants: Sequence[str],
    regions: pd.DataFrame,
    network_names: Array,
) -> None:
    chosen, names, strengths, curves = analysis.fit.clustering, list(regions["name"]), [], []
    for index, (name, subject) in enumerate(zip(participants, analysis.subjects, strict=True)):
        distance = weighted_distance(
            1 - subject.connectivity, subject.prior, attenuation=chosen.attenuation
        )
        np.fill_diagonal(distance, 0)
        write_table(
            folder / "subjects" / f"{name}_stat-weighteddistance_relmat.tsv",
            matrix_table(subject.expand(distance), names),
        )
        own = validation.network_strengths(subject, chosen.networks)
        strengths.append(
            own.assign(participant_id=name, name=network_names)[
                ["participant_id", "network", "name", *own.columns[1:]]
            ]
        )
        h = chosen.coherence[index][: len(subject.prior) // 2 + 1]
        clusters = np.arange(1, len(h) + 1)
        curves.append(
            pd.DataFrame(
                {
                    "participant_id": name,
                    "clusters": clusters,
                    "h": h,
                    "chosen": clusters == chosen.clusters[index],
                }
            )
        )
    write_table(folder / "within_network.tsv", pd.concat(strengths))
    write_table(folder / "cluster_curves.tsv", pd.concat(curves))
    labels = pd.DataFrame(
        {
            "participant_id": np.repeat(participants, len(names)),
            "index": np.tile(regions["index"], len(participants)),
            "name": np.tile(names, len(participants)),
            "network": np.where(chosen.subject_labels < 0, np.nan, chosen.subject_labels).ravel(),
        }
    )
    write_table(folder / "subject_networks.tsv", labels)


def write_awfc(
    folder: Path,
    analysis: Analysis,
    participants: Sequence[str],
    regions: pd.DataFrame,
    yeo_shares: Array | None,
    settings: AnalysisSettings,
) -> pd.DataFrame:
    """`regions` has `index`, `name` and perhaps `x y z`. Returns the networks' table."""
    chosen, names = analysis.fit.clustering, np.array(regions["name"], dtype=object)
    named = name_networks(chosen.networks, yeo_shares)
    members = regions[["index", "name"]].assign(network=chosen.networks)
    write_table(folder / "networks.tsv", members)
    details = members.assign(
        stability=analysis.stability, unweighted_network=analysis.unweighted.networks
    )
    write_table(folder / "regions.tsv", details.join(regions.filter(["x", "y", "z"])))
    write_table(folder / "coassignment.tsv", matrix_table(chosen.coassignment, list(names)))
    write_table(
        folder / "network_summary.tsv",
        pd.concat([analysis.networks[["network"]], named, analysis.networks.iloc[:, 1:]], axis=1),
    )
    write_table(
        folder / "pairs.tsv",
        analysis.pairs.assign(
            first=names[analysis.pairs["first"]], second=names[analysis.pairs["second"]]
        ),
    )
    write_table(folder / "controls.tsv", analysis.verdict.table)
    comparison = analysis.comparison.rename(columns={"subject": "participant_id"})
    write_table(
        folder / "subject_summary.tsv",
        comparison.assign(participant_id=np.take(participants, comparison["participant_id"])),
    )
    scores = analysis.fit.scores
    curve = {
        "lambda": selection.ATTENUATIONS,
        "criterion": selection.group_curve(scores),
        "mean_gain": (scores - scores[:, -1:]).mean(axis=0),
    }
    write_table(folder / "lambda_curve.tsv", pd.DataFrame(curve))
    _write_subjects(folder, analysis, participants, regions, named["name"].to_numpy())
    write_json(folder / "summary.json", _summary(analysis, participants, settings))
    return pd.DataFrame({"index": np.arange(1, len(named) + 1), "name": named["name"]})


def describe_awfc(analysis: Analysis, settings: AnalysisSettings) -> str:
    """For the methods text."""
    own, attenuation = settings.clustering, analysis.fit.clustering.attenuation
    how = (
        "fixed"
        if own.attenuation
        else {"held-out": "chosen on held-out volumes", "paper": "chosen by mean coherence"}[
            own.criterion
        ]
    )
    steps = ["adjusted for distance"] * settings.structure.adjust_for_distance + [
        "extended to second-order paths"
    ] * settings.structure.second_order
    probabilities = (
        f", with connection probabilities {' and '.join(steps)}"
        if steps and analysis.fit.strong_share
        else ""
    )
    cut = f"at {own.networks} networks" if own.networks else "at the last marked gain in coherence"
    return (
        "Anatomically weighted functional connectivity (Bowman et al. 2012) clustered each of "
        f"{len(analysis.subjects)} subjects by average linkage on {settings.measure} "
        f"correlations{probabilities}. Lambda, {how}, was "
        f"{'infinite' if np.isinf(attenuation) else f'{attenuation:g}'}, and each tree was cut "
        f"{cut}. Group networks joined the pairs of regions that were together in "
        f"{own.consensus_share:.0%} of subjects or more."
    )
