"""awFC on the derivatives, with parcels, subregions or optimised ROIs as its nodes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fcsc_bids.arrays import Matrix
from fcsc_bids.bids.derivatives import atlas_description, published_atlas
from fcsc_bids.bids.names import template_atlas_path
from fcsc_bids.bids.records import Record
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.findings import note
from fcsc_bids.formats.images import read_labels, write_image
from fcsc_bids.formats.tables import read_own_matrix, read_own_table, write_table
from fcsc_bids.formats.text import write_json
from fcsc_bids.networks.awfc.analysis import AnalysisSettings, analyse
from fcsc_bids.networks.awfc.distance import structural_prior
from fcsc_bids.networks.awfc.model import FEW_STRONG_PAIRS, strong_pair_share
from fcsc_bids.networks.awfc.subject import prepare_subject
from fcsc_bids.pipeline.analyses.awfc import (
    COUNTS_METHOD,
    describe_awfc,
    distances_between,
    write_awfc,
)
from fcsc_bids.pipeline.engine.step import Step, step_kind
from fcsc_bids.pipeline.group.cohort import Member
from fcsc_bids.pipeline.group.measuring import Measured, parcels_of
from fcsc_bids.pipeline.group.settings import ScSource
from fcsc_bids.pipeline.participant.settings import AtlasChoice
from fcsc_bids.resources.atlases import Atlas, nearest_centre_labels, yeo_shares

_ROI_RADIUS_MM = 6.0


def write_group_atlas(step: Step, atlas: Atlas, subjects: int) -> None:
    """In the place that BIDS gives to what is pooled over subjects."""
    image, table = (
        step.claim(f"{role}:{atlas.name}", template_atlas_path(role, atlas.name), {})
        for role in ("atlas", "atlas_table")
    )
    write_image(image, atlas.painted(atlas.table["index"].to_numpy(dtype=np.int16)))
    write_table(table, atlas.table)
    description = step.claim(
        f"description:{atlas.name}", f"atlas-{atlas.name}_description.json", None
    )
    write_json(description, atlas_description(atlas) | {"SampleSize": subjects})


def _node_atlas(root: Path, choice: AtlasChoice, nodes: Record | None) -> Atlas:
    """The nodes in the template, with `x y z` in their table."""
    if nodes is None:
        atlas = published_atlas(root, choice.name)
        return replace(
            atlas, table=atlas.table.assign(**dict(zip("xyz", atlas.centroids.T, strict=True)))
        )
    if nodes.kind == "subregions":
        return Atlas(
            choice.name,
            read_labels(nodes["rows_dseg.nii.gz"]),
            read_own_table(nodes["regions.tsv"]),
        )
    places = read_own_table(nodes["rois.tsv"]).groupby("roi", sort=False)[["x", "y", "z"]].mean()
    table = places.reset_index(names="name").assign(index=np.arange(1, len(places) + 1))
    return Atlas("ROIs", nearest_centre_labels(places.to_numpy(), _ROI_RADIUS_MM), table)


def _measured(member: Member, nodes: Record | None) -> Measured:
    if nodes is None:
        return parcels_of(member)
    own = {role: nodes[role] for role in nodes.outputs if role.startswith(f"{member.name}/")}
    runs = [
        read_own_table(path).to_numpy(dtype=float)
        for role, path in own.items()
        if role.endswith("_timeseries.tsv")
    ]
    matrices = (
        own.get(f"{member.name}/{member.name}_stat-{measure}_relmat.tsv")
        for measure in ("count", "probability")
    )
    return Measured(runs, *(read_own_matrix(path) if path else None for path in matrices))


def _prior(
    own: Measured, source: ScSource, distances: Matrix | None, settings: AnalysisSettings
) -> Matrix | None:
    probability = own.probability if source == "probability" else None
    return (
        None
        if own.counts is None
        else structural_prior(own.counts, distances, settings.structure, probability=probability)
    )


def _choose_source(
    members: list[Member],
    nodes: Record | None,
    distances: Matrix | None,
    settings: AnalysisSettings,
) -> ScSource:
    """One source for the whole group, judged on up to twenty subjects."""
    some = (_measured(member, nodes) for member in members[:: 1 + len(members) // 21])
    priors = [
        prior
        for own in some
        if (prior := _prior(own, "probability", distances, settings)) is not None
    ]
    if not priors or (share := strong_pair_share(priors)) >= FEW_STRONG_PAIRS:
        return "probability"
    seen = (
        f"Tracking gives only {share:.2%} of pairs a connection probability over 0.5, too few for "
        "anatomy to matter."
    )
    note("info", seen, "The probabilities were made from the streamline counts instead.")
    return "count"


@step_kind("awfc", "group", "awFC", version=1)
def awfc_networks(
    step: Step,
    members: list[Member],
    choice: AtlasChoice,
    nodes: Record | None,
    source: ScSource,
    settings: AnalysisSettings,
) -> None:
    """A subject's runs are standardised and joined, and its diffusion series averaged."""
    atlas = _node_atlas(step.root, choice, nodes)
    distances, names, subjects = distances_between(atlas.table), [], []
    source = step.metrics["sc_source"] = (
        _choose_source(members, nodes, distances, settings) if source == "auto" else source
    )
    for member in members:
        own = _measured(member, nodes)
        prior = _prior(own, source, distances, settings)
        try:
            subjects.append(prepare_subject(own.runs, prior, measure=settings.measure))
            names.append(member.name)
        except TooLittleDataError as error:
            note(
                "warning",
                f"{member.name} {error.fault}.",
                f"It was left out of awFC. {error.remedy}",
            )
    if not subjects:
        raise TooLittleDataError("has no subject with enough data for awFC", "")
    if not members[0].tracts:
        note(
            "warning",
            "No subject has both BOLD and diffusion data.",
            "The networks are not weighted by anatomy.",
        )
    analysis = analyse(subjects, distances, settings, threads=step.threads)
    variant = step.entities.get("desc")
    folder = f"group/awfc-{variant}" if variant else "group/awfc"
    table = write_awfc(
        step.staging / folder,
        analysis,
        names,
        atlas.table,
        yeo_shares(atlas.labels, len(atlas)),
        settings,
    )
    step.adopt(folder)
    if not variant:
        labels = atlas.painted(analysis.fit.clustering.networks.astype(np.int16))
        write_group_atlas(
            step, Atlas("awFC", labels, table, "As the data that it was made from."), len(subjects)
        )
        step.describe(describe_awfc(analysis, settings))
        step.describe(COUNTS_METHOD * (source == "count" and bool(members[0].tracts)))
    step.metrics["nodes"] = (
        {"subregions": f"subregions of {atlas.name}", "rois": "optimised ROIs"}[nodes.kind]
        if nodes
        else f"parcels of {atlas.name}"
    )
