"""GIFTI surfaces."""

from pathlib import Path

import numpy as np
from nibabel import gifti

from fcsc_bids.errors import UserError
from fcsc_bids.findings import note
from fcsc_bids.formats.files import replacing, require_file
from fcsc_bids.geometry.surface import Surface

MAXIMUM_SURFACE_BYTES = 2**30


def write_surface(path: Path, surface: Surface) -> None:
    """In scanner coordinates."""
    scanner = gifti.GiftiCoordSystem(dataspace=1, xformspace=1)
    arrays = [
        gifti.GiftiDataArray(
            surface.vertices.astype("f4"), "NIFTI_INTENT_POINTSET", coordsys=scanner
        ),
        gifti.GiftiDataArray(surface.faces.astype("i4"), "NIFTI_INTENT_TRIANGLE"),
    ]
    with replacing(path) as draft:
        draft.write_bytes(gifti.GiftiImage(darrays=arrays).to_bytes())


def read_surface(path: Path) -> Surface:
    """In world RAS mm. FreeSurfer's offset from scanner coordinates is applied if given."""
    require_file(path)
    if path.stat().st_size > MAXIMUM_SURFACE_BYTES:
        raise UserError(path, "is over 1 GB", "Give a single surface.")
    try:
        image = gifti.GiftiImage.from_bytes(path.read_bytes())
        (points,), (triangles,) = (
            image.get_arrays_from_intent(k) for k in ("pointset", "triangle")
        )
        vertices, faces = points.data.reshape(-1, 3).astype(float), triangles.data.reshape(-1, 3)
        offset = np.array([float(points.meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"])
    except Exception as error:  # the XML and its arrays fail in many ways
        fault = "is not a whole GIFTI surface, with one set of points and one of triangles"
        raise UserError(path, fault, "Export it again as .surf.gii.") from error
    if not (
        len(faces)
        and np.isfinite(vertices).all()
        and 0 <= faces.min() <= faces.max() < len(vertices)
    ):
        raise UserError(path, "has triangles that name points it lacks", "Export it again.")
    if offset.any() and points.coordsys.dataspace != 1:
        note(
            "info",
            "The surface is in FreeSurfer's coordinates.",
            "Its c_ras offset was added.",
            path,
        )
        vertices += offset
    return Surface(vertices, faces.astype(np.int64))
