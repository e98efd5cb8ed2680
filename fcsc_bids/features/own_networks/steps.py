"""A subject's own networks, from ICA or a task contrast, with the tracts between their parts.

This is the worked example of Taylor and Saad 2013.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.features.connectivity.step import Correlations, write_correlations
from fcsc_bids.features.factid.connectome_step import TractMatrices, write_tract_matrices
from fcsc_bids.features.factid.fibres import Fibres
from fcsc_bids.features.factid.shared_tracking import SharedTracking
from fcsc_bids.features.own_networks.figures import add_matches, add_network
from fcsc_bids.features.preprocessing.bold_step import PreprocessedBold
from fcsc_bids.findings import counted, note
from fcsc_bids.formats.images import read_image, write_masks
from fcsc_bids.formats.region_tables import read_reference_networks
from fcsc_bids.functional import glm
from fcsc_bids.functional.components import ICA_COMPONENTS, spatial_ica
from fcsc_bids.functional.connectivity import regional_means
from fcsc_bids.functional.denoising import DenoisingSettings
from fcsc_bids.functional.regional_connectivity import correlate
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.geometry.series import smooth_in_place
from fcsc_bids.networks import subject_networks
from fcsc_bids.networks.subject_networks import ICA_SMOOTHING_MM, LEAST_MATCH, NetworkSettings
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import step
from fcsc_bids.pipeline.participant.task import NetworkMaps
from fcsc_bids.reports.page import Page, scan_title
from fcsc_bids.resources.atlases import yeo_networks
from fcsc_bids.tracking.factid import MINIMUM_FRACTION

_SECTION = "Own networks"


@dataclass(frozen=True)
class OwnNetworkSettings:
    """Where a subject's networks come from, and how their ROIs and tracts are made."""

    source: Literal["ica", "contrast", "none"] = "ica"
    components: int = ICA_COMPONENTS.default
    references: Path | None = None
    rois: NetworkSettings = field(default_factory=NetworkSettings)
    minimum_fraction: float = MINIMUM_FRACTION.default


class Components(NetworkMaps):
    """Spatial ICA of one run; `maps` has the components that clearly match a network."""

    z = Output("space-{space}_stat-z_desc-ica_boldmap.nii.gz")
    component_series = Output("desc-ica_timeseries.tsv", SamplingFrequency="TR")
    matches = Output("desc-ica_matches.tsv", map={"Description": "The component's volume, from 0"})


class NetworkRois(Correlations):
    """A subject's own ROIs and their FC, written once for each network: see `Result.segment`."""

    labels = Output("space-{space}_dseg.nii.gz")
    labels_table = Output("space-{space}_dseg.tsv")

    source: NetworkMaps
    networks: dict[str, list[str]]  # the names of each one's ROIs


class NetworkTracts(TractMatrices):
    """The tracts among a subject's own ROIs, written once for each network."""

    pair_voxels = Output(
        "space-{space}_param-pairs_dwimap.nii.gz",
        Description="How many pairs' tracts cross each voxel",
    )
    pair_masks = OptionalOutput("space-{space}_param-pairmasks_dwimap.nii.gz")
    pairs = Output(
        "stat-pairs_dwi.tsv",
        volume={"Description": "The pair's volume in the pairmasks image, from 0"},
    )

    rois: NetworkRois
    fibres: Fibres


def _reference_networks(references: list[Path]) -> tuple[tuple[str, ...], Image]:
    return read_reference_networks(references[0]) if references else yeo_networks()


def _show_components(page: Page, ica: Components, subject: Results) -> None:
    add_matches(page, scan_title("BOLD", ica.entities), ica.matches)


@step("ica", datatype="func", title="ICA", section=_SECTION, figure=_show_components)
def independent_components(
    out: Outputs,
    bold: PreprocessedBold,
    denoising: DenoisingSettings,
    components: int,
    references: list[Path],
    seed: int,
) -> Components:
    """Spatial ICA, matched to reference networks. `references` holds an image and its table."""
    values, mask, denoiser = bold.read_run(denoising, threads=out.threads)
    denoiser.clean_in_place(values)
    smooth_in_place(values, mask, ICA_SMOOTHING_MM, threads=out.threads)
    maps, courses = spatial_ica(values, components, seed=seed)
    names, networks = _reference_networks(references)
    expected = sample(networks, bold.anatomy.normalization().subject_to_template(mask.support()))
    matches = subject_networks.match_components(maps, expected, names)
    if weak := list(matches["name"][~matches["used"]]):
        note(
            "info",
            f"No component is clearly like {', '.join(weak)} (r under {LEAST_MATCH}).",
            "No ROIs were made for those.",
        )
    out.image(Components.z, unmask(maps, mask))
    courses[~denoiser.kept] = np.nan
    out.table(Components.component_series, pd.DataFrame(courses).add_prefix("component_"))
    out.table(Components.matches, matches)
    against = (
        "the user's reference maps" if references else "the seven networks of Yeo et al. (2011)"
    )
    out.describe(
        f"Spatial ICA of the denoised run, smoothed by {ICA_SMOOTHING_MM:g} mm, gave "
        f"{maps.shape[1]} components, which were matched to {against}."
    )
    used = matches[matches["used"]]
    return Components(bold=bold, maps=dict(zip(used["name"], used["map"], strict=True)))


def _show_rois(page: Page, rois: NetworkRois, subject: Results) -> None:
    pictures, tracked = rois.source.bold.anatomy.pictures(), subject.after(rois, NetworkTracts)
    for name, regions in rois.networks.items():
        network, tracts = rois.segment(name), tracked[0].segment(name) if tracked else None
        structure = (tracts.pair_voxels, tracts.fa) if tracts else None
        add_network(page, pictures, name, regions, network.labels, network.pearson, structure)


def _reference_maps(source: NetworkMaps, references: list[Path]) -> dict[str, Image]:
    """Find the reference of each of the source's maps. A contrast has only the user's."""
    if isinstance(source, Components):
        names, networks = _reference_networks(references)
        return {name: networks.volume(names.index(name)) for name in source.maps}
    if not references:
        return {}
    networks = _reference_networks(references)[1]
    return dict.fromkeys(source.maps, networks.like(networks.data.max(axis=3)))


@step("rois", datatype="func", title="the subject's own ROIs", section=_SECTION, figure=_show_rois)
def network_rois(
    out: Outputs,
    source: NetworkMaps,
    denoising: DenoisingSettings,
    settings: NetworkSettings,
    references: list[Path],
) -> NetworkRois:
    """Write each map's clusters in grey matter, and the functional matrices among them."""
    values, mask, denoiser = source.bold.read_run(denoising, threads=out.threads)
    maps, anatomy, networks = read_image(source.z), source.bold.anatomy, {}
    white, warps = read_image(anatomy.wm_probability), anatomy.normalization()
    known = _reference_maps(source, references)
    least, size = None, f"{settings.minimum_volume_mm3:g} mm3"
    if settings.cluster_alpha:
        denoiser.clean_in_place(clean := values.copy())
        smoothing = ICA_SMOOTHING_MM if isinstance(source, Components) else glm.SMOOTHING_MM
        least = subject_networks.chance_cluster_size(
            clean[:, denoiser.kept], mask, smoothing, settings
        )
        size = (
            f"{least} voxels (a size reached in {settings.cluster_alpha:.1%} of simulated noise "
            "maps as smooth as the run)"
        )
    for name, volume in source.maps.items():
        rois, table = subject_networks.own_rois(
            maps.volume(volume) if maps.data.ndim == 4 else maps,
            mask,
            white,
            settings,
            network=name,
            to_template=warps.subject_to_template,
            parts=subject_networks.reference_parts(known[name], settings) if known else None,
            minimum_voxels=least,
        )
        if (count := int((table["volume_mm3"] > 0).sum())) < 2:
            note(
                "info",
                f"The {name} map has {counted(count, 'cluster')} over z={settings.z_threshold:g}.",
                "It has no matrices.",
            )
            continue
        networks[name], network = list(table["name"]), out.segment(name)
        network.image(NetworkRois.labels, rois)
        network.table(NetworkRois.labels_table, table)
        series = denoiser(regional_means(values, rois.data[mask.data], len(table)))
        write_correlations(network, correlate(series, denoiser.degrees_of_freedom), networks[name])
    out.describe(
        f"Clusters over z={settings.z_threshold:g} and {size}, less their white matter, became "
        "each network's ROIs."
    )
    if known:
        out.describe("Each took the label of the part of the reference network that it met.")
    return NetworkRois(source=source, networks=networks)


@step("tracts", datatype="dwi", title="tracts among the subject's own ROIs", section=_SECTION)
def network_tracts(
    out: Outputs, rois: NetworkRois, fibres: Fibres, minimum_fraction: float, shared: SharedTracking
) -> NetworkTracts:
    """Write each network's matrices and maps, from the probabilistic streamlines."""
    if not rois.networks:
        raise TooLittleDataError("has no functional network with two ROIs to track between", "")
    grid, fa = fibres.mask.grid, read_image(fibres.tensor.fa)
    for name, targets in shared.network_targets.items():
        connectome = shared.network_connectome(name)
        regions, network = rois.networks[name], out.segment(name)
        in_view = np.isin(np.arange(1, targets.count + 1), targets.labels.data[fa.data > 0])
        write_tract_matrices(network, connectome, regions, in_view)
        network.image(NetworkTracts.targets, targets.labels)
        network.image(NetworkTracts.pair_voxels, connectome.pairs_per_voxel())
        network.table(NetworkTracts.pairs, pairs := connectome.pair_table(regions))
        if len(pairs):
            path = network.path(NetworkTracts.pair_masks)
            write_masks(path, connectome.pair_masks(), grid, len(pairs))
    out.describe(
        "Those ROIs were grown to the white matter and joined by "
        f"{fibres.describe_probabilistic()}; a voxel belonged to a pair's tract when the pair's "
        f"streamlines there exceeded {minimum_fraction:g} of a voxel's seeds."
    )
    return NetworkTracts(rois=rois, fibres=fibres)
