"""Coupling and the ROI search give the same result and findings as a tool and through the API."""

import nibabel as nib
import numpy as np
import pandas as pd

from fcsc_bids import api
from fcsc_bids.features.conversion import to_tractogram
from fcsc_bids.formats.surfaces import write_surface
from tests.support.both_ways import api_findings, assert_same, tool_findings
from tests.support.commands import table
from tests.support.studies import write_folder
from tests.support.wiring import ring_of_shifts, slab, wiring


def test_coupling(tmp_path, random):
    """No centroids; one person has a constant region, and another too few regions for coupling."""
    folder = write_folder(tmp_path / "in", random, subjects=4)
    numbers = [str(n) for n in range(16)]  # as the API names regions
    regions = table(folder / "regions.tsv").drop(columns=["x", "y", "z"]).assign(name=numbers)
    regions.to_csv(folder / "regions.tsv", sep="\t", index=False)
    given = {"timeseries": [], "streamlines": []}
    for number, subject in enumerate(sorted(folder.glob("sub-*"))):
        for kind, scans in given.items():
            scans.append(table(subject / f"{kind}.tsv").to_numpy(dtype=float, copy=True))
            if kind == "timeseries":
                scans[-1][:, : (0, 1, 0, 8)[number]] = 5
            written = pd.DataFrame(scans[-1], columns=numbers)
            written.to_csv(subject / f"{kind}.tsv", sep="\t", index=False)
    flags = "--tr 2 --high-pass 0 --keep-global-signal --coupling-nulls 19"
    tool = tool_findings("coupling", out := tmp_path / "out", folder, flags)
    result, found = api_findings(
        api.structure_function_coupling,
        sc=given["streamlines"],
        series=given["timeseries"],
        n_nulls=19,
    )
    found = {(severity, seen.replace("scan 3", "sub-04"), done) for severity, seen, done in found}
    assert_same(found, tool, "no x, y and z", "of 0 is constant", "sub-04 has 8 regions")
    assert np.isnan(result.maps[3]).all()
    written = table(out / "regions.tsv")["coupling"]
    np.testing.assert_allclose(result.maps[:3].ravel(), written, atol=1e-5)
    for column, values in result.regions.items():
        np.testing.assert_allclose(values, table(out / "mean_regions.tsv")[column], atol=1e-5)


def test_roi_search(tmp_path, random):
    """One start lies far from every surface."""
    rows, tractograms, surface = [], [], slab()
    write_surface(tmp_path / "white.surf.gii", surface)
    for number, shift in enumerate(ring_of_shifts(3, 4.0)):
        nib.streamlines.save(
            to_tractogram(wiring(random, shift)), path := tmp_path / f"{number}.tck"
        )
        tractograms.append(nib.streamlines.load(path))
        rows.append({"participant_id": f"s{number + 1}", "tractogram": path.name})
    subjects = pd.DataFrame(rows).assign(surface="white.surf.gii")
    subjects.to_csv(tmp_path / "subjects.tsv", sep="\t", index=False)
    starts = pd.DataFrame({"name": ["near", "far"], "x": [-10, 0], "y": [-18, 0], "z": [0, 90]})
    starts.to_csv(tmp_path / "starts.tsv", sep="\t", index=False)
    files = tmp_path / "subjects.tsv", "--rois", tmp_path / "starts.tsv"
    tool = tool_findings("optimize-rois", out := tmp_path / "out", *files)
    mesh = nib.load(tmp_path / "white.surf.gii").agg_data()
    result, found = api_findings(
        api.optimize_rois, tractograms, [mesh] * 3, starts[["x", "y", "z"]], names=starts["name"]
    )
    found = {(severity, seen.replace("subject ", "s"), done) for severity, seen, done in found}
    assert_same(found, tool, "far")
    assert list(result.summary["supported"]) == [True, False]
    written = table(out / "rois.tsv")[["x", "y", "z"]]
    np.testing.assert_allclose(result.positions.reshape(-1, 3), written, atol=1e-3)
    np.testing.assert_allclose(result.summary["p"], table(out / "roi_summary.tsv")["p"], rtol=1e-4)
