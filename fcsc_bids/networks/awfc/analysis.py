"""The whole of awFC for a group: the fit, its controls, its tests and its summaries."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Array, Matrix
from fcsc_bids.networks.awfc import validation
from fcsc_bids.networks.awfc.consensus import bootstrap_stability
from fcsc_bids.networks.awfc.controls import Verdict, judge_anatomy
from fcsc_bids.networks.awfc.distance import StructureSettings
from fcsc_bids.networks.awfc.model import AwfcFit, AwfcSettings, Clustering, cluster_group, fit_awfc
from fcsc_bids.networks.awfc.subject import Measure, Subject
from fcsc_bids.resources.atlases import YEO_NETWORKS

_NAMING_SHARE = 0.25


@dataclass(frozen=True)
class AnalysisSettings:
    """Everything that can be set."""

    clustering: AwfcSettings = field(default_factory=AwfcSettings)
    structure: StructureSettings = field(default_factory=StructureSettings)
    measure: Measure = "lagged"
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Analysis:
    """Tables number subjects and regions from 0."""

    subjects: Sequence[Subject]
    fit: AwfcFit
    unweighted: Clustering
    verdict: Verdict
    stability: Array
    pairs: pd.DataFrame
    networks: pd.DataFrame
    comparison: pd.DataFrame


def analyse(
    subjects: Sequence[Subject],
    distances: Matrix | None,
    settings: AnalysisSettings,
    *,
    threads: int = 1,
) -> Analysis:
    """`distances` between the regions, in mm, serve the distance-only control."""
    fit = fit_awfc(subjects, settings.clustering, threads=threads)
    chosen = fit.clustering
    unweighted = cluster_group(subjects, np.inf, settings.clustering, threads=threads)
    return Analysis(
        subjects,
        fit,
        unweighted,
        judge_anatomy(subjects, fit, distances, seed=settings.seed, threads=threads),
        bootstrap_stability(
            chosen.subject_labels,
            chosen.networks,
            settings.clustering.consensus_share,
            seed=settings.seed,
        ),
        *validation.validate_pairs(subjects, chosen.networks),
        validation.compare_clusterings(subjects, {"awFC": chosen, "unweighted": unweighted}),
    )


def name_networks(networks: Array, yeo_shares: Array | None) -> pd.DataFrame:
    """`name` and `yeo_share` of networks 1, 2...: the Yeo-7 network that each overlaps most.

    `yeo_shares` is (regions, 7). A network that lies mostly outside all seven is "Other".
    """
    rows: list[tuple[str, float]] = []
    for network in range(1, networks.max() + 1):
        own = networks == network
        shares = (
            yeo_shares[own].mean(axis=0) if yeo_shares is not None and own.any() else np.zeros(1)
        )
        like = YEO_NETWORKS[shares.argmax()] if shares.sum() >= _NAMING_SHARE else "Other"
        name = "Network" if yeo_shares is None else like
        rows.append(
            (f"{name}_{network}", shares.max() / shares.sum() if like != "Other" else np.nan)
        )
    return pd.DataFrame(rows, columns=["name", "yeo_share"])
