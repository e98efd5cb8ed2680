"""The report's pictures of a diffusion series' motion and gradient table."""

from pathlib import Path
from typing import Any

from fcsc_bids.diffusion.gradient_check import AS_GIVEN
from fcsc_bids.formats.tables import read_own_table
from fcsc_bids.reports.figures import charts
from fcsc_bids.reports.page import Page


def add_dwi_motion(page: Page, confounds: Path) -> None:
    """Add a diffusion series' motion traces."""

    def draw() -> Any:
        table = read_own_table(confounds)
        return charts.motion(table, table["replaced_slices"].to_numpy() > 0)

    page.figure(
        "Motion",
        "Orange bands are volumes with a replaced slice. Shifts that follow the diffusion gradient "
        "are eddy currents: they were corrected, but are not shown or counted as motion.",
        draw,
    )


def add_gradient_scores(page: Page, scores: dict[str, float], file: str | None) -> None:
    """Add the scores of the table's flips and swaps. `file` names a run of a merged series."""
    page.figure(
        f"Gradient table: {file}" if file else "Gradient table",
        "How well fibres line up under every flip and swap of the table. The table as given "
        "should be the highest bar.",
        lambda: charts.gradient_scores(scores, AS_GIVEN),
    )
