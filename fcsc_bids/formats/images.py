"""NIfTI files and nibabel images: checked from the header, and read to the last byte."""

import gzip
import io
import os
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import chain
from pathlib import Path
from typing import IO, Any, Literal, cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import SpatialImage

from fcsc_bids.arrays import Affine, Array
from fcsc_bids.errors import UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.arguments import Argument, Input
from fcsc_bids.formats.compression import write_gzip
from fcsc_bids.formats.files import replacing, require_file
from fcsc_bids.geometry.image import Grid, Image, unmask

MAXIMUM_VOXELS = 2**28
MAXIMUM_VALUES = 2**32
MAXIMUM_FIELD_OF_VIEW_MM = 800
SCANNER_CODE, MNI_CODE = 1, 4  # NIfTI's names for the space that an affine leads to
# A warp to the template lies on the template's grid.
_IN_TEMPLATE = re.compile(r"(^|_)(tpl|space|to)-MNI")
_VOLUMES_AT_ONCE = 8
_AGAIN = "Copy or convert it again."
_TO_MM = {"meter": 1000.0, "micron": 0.001}
_TO_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


@dataclass(frozen=True, eq=False)
class Header:
    """What is known of an image before its voxels are read."""

    grid: Grid
    volumes: int
    repetition_time: float | None  # seconds, where the header states one with its unit
    slice_axis: int | None
    raw: Any

    @property
    def code(self) -> int:
        """NIfTI's number for the space of its affine."""
        return int(self.raw["sform_code"] or self.raw["qform_code"])


def image_stem(path: Path) -> str:
    """The file's name without `.nii` or `.nii.gz`."""
    return re.sub(r"\.nii(\.gz)?$", "", path.name, flags=re.IGNORECASE)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    require_file(path)
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    try:
        with igzip.open(path) if zipped else path.open("rb") as stream:
            yield cast(IO[bytes], stream)
    except EOFError as error:
        raise UserError(path, "is truncated: it ends before its last voxel", _AGAIN) from error
    except (gzip.BadGzipFile, isal_zlib.error) as error:  # type: ignore[misc]  # its stub is wrong
        raise UserError(path, f"is damaged ({error})", _AGAIN) from error


def _parse(block: bytes, path: Path) -> Any:
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(block):
            raw = kind(block[: kind.sizeof_hdr], check=False)
            try:
                if raw["magic"] == kind.single_magic and raw.get_data_dtype().kind in "iuf":
                    raw.get_data_shape(), raw.get_slope_inter(), raw.get_xyzt_units()
                    return raw
            except (KeyError, nib.spatialimages.HeaderDataError):
                break
    raise UserError(path, "is not a NIfTI image of real numbers", "Convert the series again.")


def _choose_affine(raw: Any, path: Input, shape: tuple[int, ...]) -> Affine:
    forms = {}
    for name, getter in (("sform", raw.get_sform), ("qform", raw.get_qform)):
        try:
            affine, code = getter(coded=True)
        except (ValueError, nib.spatialimages.HeaderDataError):
            continue
        if code > 0 and np.isfinite(affine).all() and np.linalg.det(affine) != 0:
            forms[name] = affine
    if not forms:
        fault = "has neither an sform nor a qform, so its left and right cannot be known"
        raise UserError(path, fault, "Convert the series again.")
    if len(forms) == 2:
        sform, qform = (Grid(shape, forms[name]) for name in ("sform", "qform"))
        if np.linalg.det(sform.affine) * np.linalg.det(qform.affine) < 0:
            fault = "has an sform and a qform that disagree about left and right"
            raise UserError(path, fault, "Convert the series again, or clear the wrong one.")
        if (gap := np.abs(sform.corners() - qform.corners()).max()) > 0.5:
            seen = f"The sform and the qform differ by up to {gap:.1f} mm."
            note("warning", seen, "The sform was used.", path)
    scale = _TO_MM.get(raw.get_xyzt_units()[0], 1.0)
    return np.diag([scale, scale, scale, 1]) @ next(iter(forms.values()))


def _raw_header(path: Input) -> Any:
    if isinstance(path, Path):
        with _opened(path) as stream:
            return _parse(stream.read(540), path)
    if not isinstance(image := path.value, SpatialImage) or image.affine is None:
        raise UserError(path, "must be a nibabel image with an affine", "nibabel.load reads one.")
    # NIfTI-2 keeps the affine in double precision.
    raw = nib.Nifti2Header.from_header(image.header, check=False)
    raw.set_data_shape(image.shape)
    if not isinstance(image, nib.Nifti1Pair) or raw["sform_code"]:
        raw.set_sform(image.affine)
    return raw


def read_header(path: Input) -> Header:
    """Read and check an image's header. One beyond the size limits is refused at once."""
    raw = _raw_header(path)
    shape = tuple(int(n) for n in raw.get_data_shape())
    voxels, volumes = (float(np.prod(part, dtype=float)) for part in (shape[:3], shape[3:]))
    size = " x ".join(map(str, shape))
    if len(shape) < 3 or min(shape) < 1 or sum(n > 1 for n in shape[3:]) > 1:
        raise UserError(path, f"has the shape {size}", "Give a 3D volume or a 4D series.")
    if voxels > MAXIMUM_VOXELS or voxels * volumes > MAXIMUM_VALUES:
        fault = f"claims {size} values, over the limit of 2^28 a volume and 2^32 in all"
        raise UserError(path, fault, "Check its header, or split the run.")
    grid = Grid(shape[:3], _choose_affine(raw, path, shape[:3]))
    extent = grid.spacing * grid.shape
    if extent.max() > MAXIMUM_FIELD_OF_VIEW_MM or grid.spacing.min() < 0.05:
        fault = f"claims a field of view of {' x '.join(f'{mm:.3g}' for mm in extent)} mm"
        raise UserError(path, fault, "Check the voxel size and its unit in the header.")
    step = float(raw["pixdim"][4]) * _TO_SECONDS.get(raw.get_xyzt_units()[1], 0.0)
    return Header(grid, int(volumes), step if step > 0 else None, raw.get_dim_info()[2], raw)


def check_dimensions(path: Input, header: Header, dimensions: Literal[3, 4] | None) -> None:
    """Refuse a series where 3 dimensions are asked for, and a single volume where 4 are."""
    if dimensions == 3 and header.volumes > 1:
        raise UserError(path, f"has {header.volumes} volumes, not one", "Give a single 3D image.")
    if dimensions == 4 and header.volumes == 1:
        raise UserError(path, "has one volume, not a series", "Convert the whole series again.")


def check_complete(path: Path, header: Header) -> None:
    """Find a truncated file without unpacking a sound one: gzip ends with its content's length."""
    size = int(np.prod(header.grid.shape)) * header.volumes * header.raw.get_data_dtype().itemsize
    size += int(header.raw["vox_offset"])
    with path.open("rb") as file:
        length = file.seek(-4, os.SEEK_END) + 4
        if size != length and size % 2**32 != int.from_bytes(file.read(), "little"):
            deque(read_volumes(path, header), maxlen=0)


def stored_volumes(path: Input, header: Header) -> Iterator[Array]:
    """Yield each volume as 32-bit floats, with any values that are not finite left in."""
    shape, dtype = header.grid.shape, header.raw.get_data_dtype()
    if isinstance(path, Argument):
        volumes = np.asarray(path.value.dataobj).reshape(*shape, -1, order="F")
        yield from (volume.astype(np.float32, order="F") for volume in np.moveaxis(volumes, 3, 0))
        return
    slope, intercept = header.raw.get_slope_inter()
    size = int(np.prod(shape)) * dtype.itemsize
    with _opened(path) as stream:
        stream.seek(max(int(header.raw["vox_offset"]), header.raw.single_vox_offset))
        for _ in range(header.volumes):
            block = stream.read(size)
            if len(block) < size:
                raise EOFError
            volume = np.frombuffer(block, dtype).reshape(shape, order="F").astype(np.float32)
            if slope is not None:
                volume *= np.float32(slope)
                volume += np.float32(intercept or 0)
            yield volume
        stream.read(1 << 20)  # gzip compares its checksum only at the end


def _finite_means(path: Input, header: Header) -> Array:
    sums, counts = np.zeros((2, *header.grid.shape))
    for volume in stored_volumes(path, header):
        finite = np.isfinite(volume)
        sums[finite] += volume[finite]
        counts += finite
    return sums / np.maximum(counts, 1)


def read_volumes(path: Input, header: Header, *, time_series: bool = False) -> Iterator[Array]:
    """Yield each volume in turn, as 32-bit floats.

    A value that is not finite becomes 0; in a `time_series`, where that would be a spike, it
    becomes its voxel's mean.
    """
    broken = np.zeros(header.grid.shape, dtype=bool, order="F")
    means = cache(lambda: _finite_means(path, header))
    for volume in stored_volumes(path, header):
        if not (finite := np.isfinite(volume)).all():
            volume[~finite], broken[~finite] = means()[~finite] if time_series else 0, True
        yield volume
    if broken.any():
        done = (
            "Each such value was set to its voxel's mean." if time_series else "They were set to 0."
        )
        note("warning", f"{broken.sum()} voxels are not finite.", done, path)


def read_image(path: Input, dimensions: Literal[3, 4] | None = None) -> Image:
    """Read a 3D or 4D image as 32-bit floats. Values that are not finite become 0."""
    header = read_header(path)
    check_dimensions(path, header, dimensions)
    data = np.empty((*header.grid.shape, header.volumes), dtype=np.float32, order="F")
    for index, volume in enumerate(read_volumes(path, header)):
        data[..., index] = volume
    return Image(data[..., 0] if header.volumes == 1 else data, header.grid.affine)


def check_same_grid(path: Input, grid: Grid, other: Grid, other_name: str) -> None:
    """Refuse an image that does not lie voxel for voxel on another."""
    if not grid.matches(other):
        sizes = [" x ".join(map(str, g.shape)) for g in (grid, other)]
        how = "the same size, placed otherwise" if sizes[0] == sizes[1] else " against ".join(sizes)
        raise UserError(
            path, f"is not on the grid of {other_name} ({how})", "Resample it onto that grid."
        )


def read_masked(path: Input, mask: Image, *, time_series: bool = False) -> Array:
    """(voxels, volumes) of a series on the mask's grid; the rest is never held in memory."""
    header = read_header(path)
    check_same_grid(path, header.grid, mask.grid, "its mask")
    places = np.ravel_multi_index(np.nonzero(mask.data), mask.data.shape, order="F")
    values = np.empty((len(places), header.volumes), dtype=np.float32)
    for index, volume in enumerate(read_volumes(path, header, time_series=time_series)):
        values[:, index] = volume.ravel(order="F")[places]
    return values


def read_mask(path: Input) -> Image:
    """Read a 3D image as a mask, which is True where the image is above 0."""
    image = read_image(path, 3)
    return image.like(image.data > 0)


def read_mask_on(path: Input | None, grid: Grid, of: Input) -> Image:
    """Read a mask that must lie on the `grid` of the image `of`; None gives every voxel."""
    if path is None:
        return Image(np.ones(grid.shape, dtype=bool), grid.affine)
    mask = read_mask(path)
    check_same_grid(path, mask.grid, grid, of.name)
    if not mask.data.any():
        raise UserError(path, "is an empty mask: no voxel is above 0", "Check how it was made.")
    return Image(mask.data, grid.affine)


def read_labels(path: Input, dimensions: Literal[3] | None = 3) -> Image:
    """Read a label image as int32, and refuse values that are not whole numbers from 0."""
    image = read_image(path, dimensions)
    labels = np.rint(image.data)
    remainders = np.subtract(image.data, labels, out=image.data)
    if max(remainders.max(), -remainders.min()) > 1e-3 or labels.min() < 0 or labels.max() > 2**24:
        fault = "has values that are not whole numbers from 0 to 2^24"
        raise UserError(path, fault, "Give a label image, resampled by nearest neighbour.")
    return image.like(labels.astype(np.int32))


def _write(
    path: Path,
    raw: Any,
    affine: Affine,
    volumes: Iterable[Array],
    code: int | None,
    threads: int = 1,
) -> None:
    code = code or (MNI_CODE if _IN_TEMPLATE.search(path.name) else SCANNER_CODE)
    raw.set_qform(affine, code=code)
    raw.set_sform(affine, code=code)
    raw.set_xyzt_units("mm", "sec")
    raw["vox_offset"] = raw.single_vox_offset
    raw.write_to(start := io.BytesIO())
    stored = (volume.astype(raw.get_data_dtype(), copy=False) for volume in volumes)
    with replacing(path) as draft, draft.open("wb") as file:
        blocks = chain([np.frombuffer(start.getvalue(), np.uint8)], stored)
        write_gzip(file, blocks, threads=threads)


def _header(shape: tuple[int, ...], dtype: Any) -> Any:
    raw = nib.Nifti1Header()
    raw.set_data_shape(shape)
    raw.set_data_dtype(dtype)
    raw.set_slope_inter(1, 0)
    return raw


def _in_stored_order(volumes: Array) -> Iterator[Array]:
    """Yield each volume in Fortran order. Interleaved ones are sorted out plane by plane."""
    for first in range(0, volumes.shape[3], _VOLUMES_AT_ONCE):
        given = stored = volumes[..., first : first + _VOLUMES_AT_ONCE]
        if not given.flags.f_contiguous:
            stored = np.empty(given.shape, given.dtype, order="F")
            for plane in range(given.shape[1]):
                stored[:, plane] = given[:, plane]
        yield from np.moveaxis(stored, 3, 0)


def write_image(
    path: Path,
    image: Image,
    *,
    repetition_time: float = 1.0,
    code: int | None = None,
    threads: int = 1,
) -> None:
    """Write a .nii.gz file, with qform and sform alike. Five axes mark a field of vectors.

    Their `code` is by default that of MNI space if the name says so, and else the scanner's.
    """
    narrower = {"bool": np.uint8, "float64": np.float32, "int64": np.int32}
    raw = _header(image.data.shape, narrower.get(image.data.dtype.name, image.data.dtype))
    if image.data.ndim == 4:
        raw["pixdim"][4] = repetition_time
    if image.data.ndim == 5:
        raw.set_intent("vector")
    volumes = image.data.reshape(*image.grid.shape, -1, order="F")
    _write(path, raw, image.affine, _in_stored_order(volumes), code, threads)


def write_masks(
    path: Path, masks: Iterable[Array], grid: Grid, count: int, *, code: int | None = None
) -> None:
    """Write `count` masks as the volumes of one image, holding only one at a time."""
    _write(path, _header((*grid.shape, count), np.uint8), grid.affine, masks, code)


def write_masked(
    path: Path, values: Array, mask: Image, *, repetition_time: float = 1.0, code: int | None = None
) -> None:
    """(voxels, volumes) as scaled 16-bit integers, as scanners store them; 0 outside the mask."""
    slope = np.float32(max(float(values.max()), -float(values.min()), 1e-30) / 32000)
    raw = _header((*mask.data.shape, values.shape[1]), np.int16)
    raw.set_slope_inter(slope, 0)
    raw["pixdim"][4] = repetition_time
    volumes = (unmask(np.rint(column / slope).astype(np.int16), mask).data for column in values.T)
    _write(path, raw, mask.affine, volumes, code)
