"""Reading the records of format versions 1 and 2.

Everything here is a fact about those releases, and does not follow later changes to the steps.
Version 1, of release 0.1.0, kept a step's results in an untyped `metrics`; they become the fields
of today's result types. Neither version recorded the end of a run.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.errors import UserError
from fcsc_bids.formats.images import read_header
from fcsc_bids.formats.text import read_json

if TYPE_CHECKING:
    from fcsc_bids.bids.records import Records

_RELEASE = "0.1.0"
_SUBJECT_STEPS = "inputs anat atlas bold connectivity maps events glm ica rois dwi tensor csd \
tractogram connectome tracts report"
_GROUP_STEPS = "cohort activation subregions awfc rois coactivation report"
_ROLES = {
    "t1w": "anatomical",
    "epi_anatomy": "anatomical",
    "anat_mask": "anatomical_mask",
    "epi_anatomy_mask": "anatomical_mask",
    "tissue_CSF": "csf_probability",
    "tissue_GM": "gm_probability",
    "tissue_WM": "wm_probability",
    "bold_coverage": "coverage",
    "dwi_coverage": "coverage",
    "chisquare": "chi_square",
    "components": "z",
    **{f"tractogram_{end}": "file" for end in ("trx", "tck", "trk")},
    **{f"template_tractogram_{end}": "in_template" for end in ("trx", "tck", "trk")},
}
_LIMITS = {
    "T1w to template": 0.65,
    "BOLD to T1w": 0.15,
    "DWI to T1w": 0.35,
    "BOLD to template": 0.25,
    "DWI to template": 0.25,
    "DWI run to the first": 0.5,
    "QSIPrep's T1w to ours": 0.5,
    "brain mask": 0.88,
}
_DISTORTION = {"opposite": "pepolar", "given": "imported"}
Json = dict[str, Any]


def _check(score: Json) -> Json:
    name = score["name"]
    return {
        "name": name,
        "value": score["score"],
        "passed": not score["poor"],
        "limit": f"{_LIMITS[name]:.2f} or more",
        "failure": f"poor {name} registration" if " to " in name else f"poor {name}",
    }


def _epi(metrics: Json, settings: Json) -> Json:
    return {
        "t1w": settings["anat"],
        "settings": settings.get("settings"),
        "registration": _check(metrics["registration"]),
        "distortion": _DISTORTION.get(metrics["distortion"], metrics["distortion"]),
    }


def _dwi(metrics: Json, settings: Json) -> Json:
    runs = metrics.get("runs", [])
    merged = [
        run
        | {
            "distortion": _DISTORTION.get(run["distortion"], run["distortion"]),
            "registration": _check(run["registration"]) if "registration" in run else None,
        }
        for run in runs
        if "scale" in run
    ]
    gradient_table = {
        "name": "Gradient table",
        "value": None,
        "passed": not metrics["wrong_gradients"],
        "limit": "no flip or swap fits better",
        "failure": "gradient table looks wrong",
    }
    imported = next((_check(run["registration"]) for run in runs if "scale" not in run), None)
    return _epi(metrics, settings) | {
        "runs": merged,
        "gradient_table": gradient_table,
        "t1w_registration": imported,
    }


def _subject_fields(kind: str, metrics: Json, settings: Json) -> Json:
    """What was not in `metrics`, or was there in another form."""
    match kind:
        case "anat":
            return {
                "mask_check": _check(metrics["mask"]),
                "registration": _check(metrics["registration"]),
            }
        case "atlas":
            return {"t1w": settings["anat"], "atlas": settings["choice"]}
        case "bold":
            return _epi(metrics, settings)
        case "dwi":
            return _dwi(metrics, settings)
        case "connectivity" | "connectome":
            return settings | {"atlas": settings["choice"]}
        case "rois":
            return settings | {"source": settings["found"]}
        case _:
            return settings


def _protocol(root: Path, tensor: Json) -> Json:
    """The voxel size and shells of a tensor's series, from its files; nothing if they are gone."""
    owner, name = tensor["settings"]["dwi"].split("/")
    with suppress(UserError, KeyError):
        shells = read_json(root / owner / "log" / f"{name}.json")["metrics"]["shells"]
        bvalues = np.repeat([*map(float, shells)], [*shells.values()])
        gradients = Gradients(bvalues, np.outer(bvalues > 0, [1, 0, 0]))
        spacing = np.sort(read_header(root / tensor["outputs"]["tensor_fa"]).grid.spacing)
        sizes = " x ".join(f"{size:.1f}" for size in spacing)
        return {"voxel_size": f"{sizes} mm", "shells": f"b={gradients.describe_shells()}"}
    return {}


def _group_fields(kind: str, settings: Json) -> Json:
    return {"atlas": settings["choice"]["name"]} if kind == "subregions" else {}


def _role(role: str) -> str:
    name, colon, segment = role.partition(":")
    return _ROLES.get(name, name.removeprefix("tensor_").removeprefix("csd_")) + colon + segment


def from_version_1(record: Json, root: Path) -> Json:
    """The content of a record's file, less its `FormatVersion`, as version 2 has it."""
    kind, outputs, is_group = record["kind"], record["outputs"], record["owner"] == "group"
    # Later steps name this digest in their `needs`, so it is computed as it was then.
    hashes = [record["written"][path]["sha256"] for path in outputs.values()]
    summary = json.dumps([record["status"], outputs, hashes, record["metrics"]], sort_keys=True)
    metrics, result = record.pop("metrics"), {}
    del record["version"]
    if record["status"] == "done":
        result = metrics | (
            _group_fields(kind, record["settings"])
            if is_group
            else _subject_fields(kind, metrics, record["settings"])
        )
        result |= _protocol(root, record) if kind == "tensor" else {}
    return record | {
        "release": _RELEASE,
        "code": f"release {_RELEASE}",
        "concerns": metrics.get("concerns", ""),
        "order": (_GROUP_STEPS if is_group else _SUBJECT_STEPS).split().index(kind),
        "outputs": outputs if is_group else {_role(role): path for role, path in outputs.items()},
        "result": result,
        "digest": hashlib.sha256(summary.encode()).hexdigest()[:24],
    }


def finished_before_version_3(owner: "Records") -> bool:
    """Whether the latest run came to its end, as far as records of versions 1 and 2 show it."""
    records = list(owner.by_key.values())
    kinds = {record.kind for record in records}
    if not records or any(record.exit_code == 75 for record in records):  # it was interrupted
        return False
    if any(record.release == _RELEASE and record.code.startswith("release") for record in records):
        # Version 1 ended with the report, which a subject need not have.
        return "report" in kinds or (owner.owner != "group" and len(kinds) > 1)
    # Version 2 withdrew every outdated result before its last step.
    last = "report" if owner.owner == "group" else "files"
    return last in kinds and len(owner.current()) == len(records)
