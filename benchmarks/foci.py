"""Neurosynth's foci on the grid of about 2,000 regions. The affinity includes placing the foci."""

import gzip
import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import DATA, Cost, apart, command, row, timed
from fcsc_bids.findings import collecting
from fcsc_bids.formats.foci import neurosynth_metadata, read_foci
from fcsc_bids.networks.coactivation.affinity import Coactivation
from fcsc_bids.networks.coactivation.fusion import FusionSettings, fuse_sources
from fcsc_bids.networks.coactivation.regions import grid_regions
from fcsc_bids.resources.atlases import yeo_shares

_FOCI = DATA / "foci/data-neurosynth_version-7_coordinates.tsv.gz"


def _stages(path: Path) -> tuple[float, float, float]:
    """The seconds of reading, of the affinity, and of clustering."""
    regions = grid_regions()
    count, shares = len(regions.atlas), yeo_shares(regions.atlas.labels, len(regions.atlas))
    with collecting():
        foci, reading = timed(read_foci, path)
        counts, counting = timed(
            lambda: Coactivation.count(foci.contrasts, regions.of(foci.points), count)
        )
        clustering = timed(fuse_sources, counts, None, None, shares, FusionSettings())[1]
    return reading, counting + timed(counts.affinity)[1], clustering


def run(folder: Path) -> Iterator[str]:
    """Rows of the table."""
    whole = command("fcsc coactivation --foci {} -o out", _FOCI, folder=folder)
    job = "`fcsc coactivation`, 507,891 foci, with its report"
    yield row(job, whole, "", "", target="under 2 GB", met=whole.peak_mb < 2000)
    (reading, affinity, clustering), _ = apart(_stages, _FOCI)
    peer = f"reading: {Cost(reading)}; clustering: {Cost(clustering)}"
    share = affinity / (reading + clustering)
    yield row(
        "The affinity",
        Cost(affinity),
        peer,
        f"{share:.0%} of their time",
        target="less",
        met=share < 1,
    )
    lines = gzip.decompress(_FOCI.read_bytes()).splitlines(keepends=True)
    (folder / _FOCI.name).write_bytes(gzip.compress(b"".join(lines[: len(lines) // 4]), 1))
    shutil.copy(str(neurosynth_metadata(_FOCI)), folder)
    quarter = sum(apart(_stages, folder / _FOCI.name)[0][:2])
    ratio = (reading + affinity) / quarter
    cells = (
        "Reading and the affinity",
        Cost(reading + affinity),
        f"a quarter of the foci: {Cost(quarter)}",
    )
    yield row(*cells, f"{ratio:.1f} times the time", target="linear", met=ratio <= 4.8)
