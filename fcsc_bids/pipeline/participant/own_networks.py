"""A subject's own networks, from ICA or a task contrast, with the tracts between their parts.

This is the worked example of Taylor and Saad 2013.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from fcsc_bids.bids.derivatives import read_normalization
from fcsc_bids.bids.records import Record
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.findings import counted, note
from fcsc_bids.formats.images import read_image, read_labels, read_mask, read_masked, write_masks
from fcsc_bids.formats.region_tables import read_reference_networks
from fcsc_bids.formats.tables import read_own_table
from fcsc_bids.functional import glm
from fcsc_bids.functional.components import Limits, match_maps, spatial_ica
from fcsc_bids.functional.connectivity import regional_means
from fcsc_bids.functional.denoising import DenoisingSettings
from fcsc_bids.functional.roi_maker import make_rois
from fcsc_bids.geometry.image import Image, unmask
from fcsc_bids.geometry.resampling import downsample, resample, sample
from fcsc_bids.geometry.series import smooth_in_place
from fcsc_bids.pipeline.engine.step import Step, step_kind
from fcsc_bids.pipeline.participant.connectivity import read_run, write_correlations
from fcsc_bids.pipeline.participant.fibres import SCALARS, Fibres
from fcsc_bids.pipeline.participant.settings import NetworkSettings
from fcsc_bids.pipeline.participant.tractography import write_structural
from fcsc_bids.resources.atlases import yeo_networks
from fcsc_bids.tracking.connectome import connectomes

_ICA_SMOOTHING_MM = 6.0
_LEAST_MATCH = 0.15


@step_kind("ica", "func", "ICA", version=1)
def independent_components(
    step: Step,
    anatomy: Record,
    bold: Record,
    denoising: DenoisingSettings,
    components: int,
    references: list[Path],
    seed: int,
) -> None:
    """Spatial ICA, matched to reference networks. `references` holds an image and its table."""
    values, mask, denoiser = read_run(bold, denoising)
    denoiser.clean_in_place(values)
    smooth_in_place(values, mask, _ICA_SMOOTHING_MM, threads=step.threads)
    maps, courses = spatial_ica(values, components, seed=seed)
    names, networks = read_reference_networks(references[0]) if references else yeo_networks()
    expected = sample(networks, read_normalization(anatomy).subject_to_template(mask.support()))
    matches = match_maps(Limits(floor=1.0)(maps), expected)
    matches.insert(0, "name", [names[row] for row in matches.pop("reference")])
    matches["used"] = matches["correlation"] >= _LEAST_MATCH
    if weak := list(matches["name"][~matches["used"]]):
        note(
            "info",
            f"No component is clearly like {', '.join(weak)} (r under {_LEAST_MATCH}).",
            "No ROIs were made for those.",
        )
    step.image("components", unmask(maps, mask))
    courses[~denoiser.kept] = np.nan
    step.table(
        "component_series", pd.DataFrame(courses).add_prefix("component_"), SamplingFrequency="TR"
    )
    step.table("matches", matches, map={"Description": "The component's volume, from 0"})
    step.metrics["maps"] = {
        row["name"]: row["map"] for row in matches[matches["used"]].to_dict("records")
    }
    against = (
        "the user's reference maps" if references else "the seven networks of Yeo et al. (2011)"
    )
    step.describe(
        f"Spatial ICA of the denoised run, smoothed by 6 mm, gave {maps.shape[1]} components, "
        f"which were matched to {against}."
    )


@step_kind("glm", "func", "task contrast", version=1)
def task_contrast(step: Step, bold: Record, events: Record, expression: str) -> None:
    """The z-map of one contrast, which must be of this run's conditions."""
    weights = glm.contrast_weights(expression, events.metrics["conditions"])
    assert weights is not None
    mask, table = read_mask(bold["mask"]), read_own_table(events["events"])
    values = read_masked(bold["bold"], mask)
    smooth_in_place(values, mask, glm.SMOOTHING_MM, threads=step.threads)
    timing = {key: bold.metrics[key] for key in ("repetition_time", "start_time")}
    z = glm.contrast_z(values, table, read_own_table(bold["confounds"]), weights, **timing)
    step.image("z", unmask(z, mask), Contrast=expression, Weights=weights)
    step.metrics["maps"] = {"task": 0}
    step.describe(
        f"Task runs were smoothed by {glm.SMOOTHING_MM:g} mm and fitted with nilearn's general "
        "linear model (canonical response, six motion terms, AR(1) noise) for the contrast "
        f"'{expression}'."
    )


def _roi_table(rois: Image, name: str, anatomy: Record) -> pd.DataFrame:
    labels = rois.data[rois.data > 0]
    points = read_normalization(anatomy).subject_to_template(rois.support())
    table = pd.DataFrame(points, columns=["x", "y", "z"]).groupby(labels).mean().round(1)
    sides = np.where(table["x"].abs() < 10, "M", np.where(table["x"] < 0, "L", "R"))
    table.insert(
        0, "name", [f"{name}_{n}{side}" for n, side in zip(table.index, sides, strict=True)]
    )
    table["volume_mm3"] = np.bincount(labels)[1:] * rois.grid.voxel_volume
    return table.reset_index(names="index")


@step_kind("rois", "func", "the subject's own ROIs", version=1)
def network_rois(
    step: Step,
    anatomy: Record,
    bold: Record,
    found: Record,
    denoising: DenoisingSettings,
    settings: NetworkSettings,
) -> None:
    """Each map's clusters in grey matter, and the functional matrices among them."""
    values, mask, denoiser = read_run(bold, denoising)
    maps = read_image(found["components" if found.kind == "ica" else "z"])
    white = downsample(read_image(anatomy["tissue_WM"]), mask.grid).data > 0.7
    least = int(np.ceil(settings.minimum_volume_mm3 / mask.grid.voxel_volume))
    step.metrics["networks"] = {}
    for name, volume in found.metrics["maps"].items():
        z = maps.volume(volume) if maps.data.ndim == 4 else maps
        rois = make_rois(
            z, mask.data, threshold=settings.z_threshold, minimum_voxels=least, trim=white
        )
        if (count := int(rois.data.max())) < 2:
            note(
                "info",
                f"The {name} map has {counted(count, 'cluster')} over z={settings.z_threshold:g}.",
                "It has no matrices.",
            )
            continue
        table = _roi_table(rois, name, anatomy)
        step.image("labels", rois, segment=name)
        step.table("labels_table", table, segment=name)
        series = denoiser(regional_means(values, rois.data[mask.data], count))
        write_correlations(
            step, series, list(table["name"]), denoiser.degrees_of_freedom, segment=name
        )
        step.metrics["networks"][name] = list(table["name"])
    step.describe(
        f"Clusters over z={settings.z_threshold:g} and {settings.minimum_volume_mm3:g} mm3, less "
        "their white matter, became each network's ROIs."
    )


@step_kind("tracts", "dwi", "tracts among the subject's own ROIs", version=1)
def network_tracts(step: Step, rois: Record, fibres: Fibres, minimum_fraction: float) -> None:
    """One pass of probabilistic tracking for all the networks."""
    networks, grid = rois.metrics["networks"], read_mask(fibres.dwi["mask"]).grid
    if not networks:
        raise TooLittleDataError("has no functional network with two ROIs to track between", "")
    targets = [
        fibres.targets(resample(read_labels(rois[f"labels:{n}"]), grid, order=0), len(own))
        for n, own in networks.items()
    ]
    tracking, maps = fibres.probabilistic(), fibres.maps(*SCALARS)
    found = connectomes(
        tracking, targets, maps, minimum_fraction=minimum_fraction, threads=step.threads
    )
    for (name, names), own, connectome in zip(networks.items(), targets, found, strict=True):
        in_view = np.isin(np.arange(1, own.count + 1), own.labels.data[maps["fa"].data > 0])
        write_structural(step, connectome, names, in_view, segment=name)
        step.image("targets", own.labels, segment=name)
        step.image(
            "pair_voxels",
            connectome.pairs_per_voxel(),
            segment=name,
            Description="How many pairs' tracts cross each voxel",
        )
        pairs = connectome.pair_table(names)
        step.table(
            "pairs",
            pairs,
            segment=name,
            volume={"Description": "The pair's volume in the pairmasks image, from 0"},
        )
        if len(pairs):
            write_masks(
                step.path("pair_masks", segment=name), connectome.pair_masks(), grid, len(pairs)
            )
    step.describe(
        "Those ROIs were grown to the white matter and joined by "
        f"{fibres.describe_probabilistic()}; a voxel belonged to a pair's tract when the pair's "
        f"streamlines there exceeded {minimum_fraction:g} of a voxel's seeds."
    )
