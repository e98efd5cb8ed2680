"""The group's quality table, and motion against connectivity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from fcsc_bids.arrays import Array
from fcsc_bids.bids.derivatives import published_atlas
from fcsc_bids.bids.records import Record, Records
from fcsc_bids.formats.tables import read_own_matrix
from fcsc_bids.networks.awfc.distance import off_diagonal
from fcsc_bids.reports.figures import group_charts
from fcsc_bids.reports.page import Cell, Page, cell
from fcsc_bids.reports.subject import named_flags

# Column -> heading, step, metric, and whether low values are the bad ones.
_COLUMNS = {
    "brain_mask_score": ("Mask", "anat", "mask", True),
    "t1w_to_template_score": ("T1w to template", "anat", "registration", True),
    "bold_registration_score": ("BOLD registration", "bold", "registration", True),
    "bold_mean_fd": ("BOLD FD (mm)", "bold", "mean_fd", False),
    "bold_tsnr": ("tSNR", "bold", "tsnr", True),
    "degrees_of_freedom": ("Degrees of freedom", "connectivity", "degrees_of_freedom", True),
    "bold_regions_covered": ("Regions covered", "connectivity", "regions_covered", True),
    "dwi_registration_score": ("DWI registration", "dwi", "registration", True),
    "dwi_mean_fd": ("DWI FD (mm)", "dwi", "mean_fd", False),
    "replaced_slices": ("Replaced slices", "dwi", "replaced_slices", False),
    "streamlines": ("Streamlines", "tractogram", "streamlines", True),
}
_OUTLIER_Z = 3.5
LEAST_SUBJECTS = 5


def _outliers(values: pd.Series, low_is_bad: bool) -> Array:
    """Far from the median on the bad side: by robust SDs, and by a tenth of it at the least."""
    if values.count() < LEAST_SUBJECTS:
        return np.zeros(len(values), dtype=bool)
    worse = (values.median() - values) * (1 if low_is_bad else -1)
    return (
        worse > max(_OUTLIER_Z * worse.abs().median() / 0.6745, 0.1 * abs(values.median()) or 5)
    ).to_numpy()


def quality_table(subjects: Sequence[Records], atlas: str) -> pd.DataFrame:
    """A row for each subject, with its failed checks in `flags` and odd columns in `outliers`."""
    rows = []
    for own in subjects:
        failed = [f"{record.title} failed" for record in own.current() if record.status == "failed"]
        row: dict[str, Any] = {
            "participant_id": own.owner,
            "flags": "; ".join([*failed, *named_flags(own)]),
        }
        for column, (_, kind, metric, low_is_bad) in _COLUMNS.items():
            found = [
                r.metrics[metric]
                for r in own.of(kind)
                if metric in r.metrics and r.entities.get("atlas", atlas) == atlas
            ]
            values = [
                (value["score"] if isinstance(value, dict) else value) or 0 for value in found
            ]
            row[column] = (min if low_is_bad else max)(values, default=np.nan)
        rows.append(row)
    table = pd.DataFrame(rows)
    odd = np.array(
        [_outliers(table[column].astype(float), own[3]) for column, own in _COLUMNS.items()]
    ).T
    table["outliers"] = [" ".join(np.array(list(_COLUMNS))[row]) for row in odd]
    return table


def add_quality_table(page: Page, table: pd.DataFrame, with_reports: set[str]) -> None:
    """Flagged subjects first, then outliers."""
    rows = []
    for row in sorted(
        table.to_dict("records"), key=lambda row: (not row["flags"], not row["outliers"])
    ):
        name, odd = row["participant_id"], row["outliers"].split()
        values = [
            Cell(own.text, own.order, marked=column in odd)
            for column in _COLUMNS
            for own in [cell(row[column])]
        ]
        rows.append(
            [
                Cell(name, link=f"{name}.html" * (name in with_reports)),
                Cell(row["flags"] or "passed", marked=bool(row["flags"])),
                *values,
            ]
        )
    shown = pd.DataFrame(
        rows, columns=["Subject", "Checks", *(own[0] for own in _COLUMNS.values())]
    )
    page.table(
        "Quality of each subject",
        shown.loc[:, [True, True, *table[list(_COLUMNS)].notna().any()]],
        "Each value is the subject's worst run; scores run up to 1. A flag marks a failed check, "
        "or a value far worse than the group's. Click a heading to sort. The same table is in "
        "group/quality.tsv.",
    )


def add_qc_fc(page: Page, runs: Sequence[tuple[Record, Record]], atlas: str) -> None:
    """`runs` holds one preprocessed run and its connectivity for each subject."""
    motion = np.array([bold.metrics["mean_fd"] for bold, _ in runs])
    if len(runs) < LEAST_SUBJECTS or np.ptp(motion) == 0:
        page.text(
            f"Motion is compared with connectivity (QC-FC) when {LEAST_SUBJECTS} subjects or more "
            "have it."
        )
        return

    def draw() -> Any:
        edges = np.array(
            [off_diagonal(read_own_matrix(own["pearson"])) for _, own in runs], dtype=np.float32
        )
        distances = pdist(published_atlas(runs[0][0].root, atlas).centroids)
        known = np.isfinite(edges).mean(axis=0) >= 0.8
        edges = np.nan_to_num(edges[:, known] - np.nanmean(edges[:, known], axis=0))
        edges /= np.maximum(np.linalg.norm(edges, axis=0), 1e-12)
        scaled = (motion - motion.mean()) / np.linalg.norm(motion - motion.mean())
        random = np.random.default_rng(0)
        chance = np.concatenate([random.permutation(scaled) @ edges for _ in range(20)])
        return group_charts.qc_fc(scaled @ edges, distances[known], chance)

    page.figure(
        "Motion against connectivity (QC-FC)",
        "After good denoising, the histogram is centred on 0 and no wider than with subjects "
        "shuffled, and the trend with distance is flat.",
        draw,
    )
