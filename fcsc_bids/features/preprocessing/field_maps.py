"""Reading a run's field map as images."""

from dataclasses import replace

import numpy as np

from fcsc_bids.bids.acquisition import phase_encoding
from fcsc_bids.bids.field_maps import FieldMap, field_map_scale
from fcsc_bids.bids.gradients import b0_volumes
from fcsc_bids.bids.sources import Source
from fcsc_bids.distortion.field_maps import field_from_phase, to_radians, unwrap_field
from fcsc_bids.formats.images import check_same_grid, read_image
from fcsc_bids.geometry.image import Image
from fcsc_bids.preprocessing.alignment import B0Field, EpiPair, FieldMapImages, ReversedEpi


def _unweighted_volume(source: Source) -> Image:
    """The first b=0 volume where a table tells; or else the median of the first bright ones."""
    image = read_image(source.path)
    if image.data.ndim == 3:
        return image
    if b0s := b0_volumes(source):
        return image.volume(b0s[0])
    means = image.data[..., :10].mean(axis=(0, 1, 2))
    return image.like(np.median(image.data[..., np.flatnonzero(means > 0.7 * means.max())], axis=3))


def _field_in_hz(field_map: FieldMap) -> tuple[Image, Image]:
    *sources, last = field_map.sources
    magnitude, images = _unweighted_volume(last), [read_image(source.path, 3) for source in sources]
    for source, image in zip(sources, images, strict=True):
        check_same_grid(source.path, image.grid, magnitude.grid, last.path.name)
    if field_map.kind == "direct":
        hz = magnitude.like(images[0].data * field_map_scale(field_map))
        return unwrap_field(hz, magnitude), magnitude
    phases = [to_radians(image).data for image in images]
    phase = phases[1] - phases[0] if field_map.kind == "phases" else phases[0]
    return field_from_phase(magnitude.like(phase), magnitude, field_map_scale(field_map)), magnitude


def _encoded_epi(source: Source) -> ReversedEpi:
    image = _unweighted_volume(source)
    encoding = phase_encoding(source, image.grid)
    assert encoding is not None  # or it would not have been chosen
    return ReversedEpi(image, encoding)


def read_field_map(field_map: FieldMap | None, *, for_dwi: bool = False) -> FieldMapImages | None:
    """Read a field map of any kind: opposed EPI images, or a field in Hz with its magnitude."""
    if field_map is None:
        return None
    if field_map.kind != "pepolar":
        return B0Field(*_field_in_hz(field_map), field_map.kind)
    first, *others = (_encoded_epi(source) for source in field_map.sources)
    if not others:
        return replace(first, same_contrast=for_dwi or field_map.sources[0].datatype == "func")
    return EpiPair((first.image, others[0].image), (first.encoding, others[0].encoding))
