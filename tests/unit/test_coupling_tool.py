"""`fcsc coupling` on small folders of tables."""

import numpy as np

from tests.support.commands import call_tool, table
from tests.support.studies import write_folder


def test_coupling_is_given_by_session_beside_the_pooled(tmp_path, random):
    folder = write_folder(tmp_path / "in", random, subjects=2, sessions=("ses-1", "ses-2"))
    (folder / "sub-02/ses-2/streamlines.tsv").unlink()
    call_tool("coupling", folder, "--tr 2 --coupling-nulls 19 -o", tmp_path / "out")
    pooled, parted = (table(tmp_path / f"out/regions{n}.tsv") for n in ("", "_by_session"))
    assert list(pooled.columns[:4]) == ["participant_id", "index", "name", "coupling"]
    assert (len(pooled), len(parted)) == (32, 64)
    assert not np.allclose(parted["coupling"][:16], parted["coupling"][16:32], equal_nan=True)
    tracts = table(tmp_path / "out/overall_by_session.tsv")["tracts"]
    assert list(tracts) == ["session", "session", "session", "subject"]


def test_centroids_alone_give_no_networks_and_borders_that_are_called_guessed(tmp_path, random):
    folder = write_folder(tmp_path / "in", random, subjects=2)
    regions = table(folder / "regions.tsv").drop(columns="network")
    regions.to_csv(folder / "regions.tsv", sep="\t", index=False)
    call_tool("coupling", folder, "--tr 2 --coupling-nulls 0 -o", tmp_path / "out")
    assert table(tmp_path / "out/networks.tsv").empty
    assert table(tmp_path / "out/regions.tsv")["network"].isna().all()
    assert "borders are guessed" in (tmp_path / "out/report.html").read_text()
