"""BIDS trees for tests."""

import json

import numpy as np

from tests.support.phantoms import save, scheme


def describe(root, name="Test"):
    root.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text(
        json.dumps({"Name": name, "BIDSVersion": "1.10.0"})
    )
    return root


def add_table(image, gradients):
    stem = image.name.split(".")[0]
    np.savetxt(image.with_name(f"{stem}.bval"), [gradients.bvalues], fmt="%g")
    np.savetxt(image.with_name(f"{stem}.bvec"), gradients.directions.T, fmt="%.6f")


def add(root, relative, **sidecar):
    """An image of noise, a few voxels wide: enough for what reads headers and tables."""
    volumes = {"bold": (60,), "dwi": (14,)}.get(relative.split("_")[-1].split(".")[0], ())
    if "_bold" in relative:
        sidecar = {"RepetitionTime": 2.0} | sidecar
    path = save(root / relative, np.random.default_rng(0).random((4, 5, 6, *volumes)), **sidecar)
    if "_dwi" in relative:
        add_table(path, scheme(12))
    return path


def tiny_dataset(root):
    describe(root)
    for name in ("anat/sub-01_T1w", "func/sub-01_task-rest_bold", "dwi/sub-01_dwi"):
        add(root, f"sub-01/{name}.nii.gz")
    return root


def from_listing(listing, root):
    """Every file that a listing names, with just enough in it to be found."""
    for line in listing.read_text().splitlines():
        path = root / line.strip()
        if "." in path.name and not path.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("{}" if path.suffix == ".json" else "0")
    return root
