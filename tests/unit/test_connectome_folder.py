"""Which files of a folder of tables are read, and what is said of the others."""

import pytest

from fcsc_bids.errors import UserError
from fcsc_bids.findings import collecting
from fcsc_bids.formats.connectome_folder import list_scans, read_regions, read_subjects


def _read(folder, *names):
    """The subject, each of whose tables starts with its place among `names`; and the warnings."""
    (folder / "Regions.TSV").write_text("index\tname\n1\tA\n2\tB\n")
    for number, name in enumerate(names, 1):
        (path := folder / "sub-01" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"A\tB\n{number}\t7\n8\t9\n" + "5\t3\n" * ("timeseries" in name.lower()))
    with collecting() as findings:
        (subject,) = read_subjects(folder, list(read_regions(folder)["name"]))
    return subject, " ".join(finding.seen for finding in findings)


@pytest.mark.parametrize(
    ("names", "read"),
    [
        (["timeseries_rest.tsv", "streamlines_sift2.csv"], [1]),
        (["timeseries.TSV", "Streamlines.TSV", "._timeseries.tsv", "timeseries.json"], [1]),
        (["timeseries.tsv", "streamlines.tsv", "timeseries_run-2.tsv"], [1, 3]),
    ],
)
def test_tables_are_found_as_people_name_them(tmp_path, names, read):
    subject, said = _read(tmp_path, *names)
    assert ([run[0, 0] for run in subject.runs], subject.counts[0, 0], said) == (read, 2, "")


@pytest.mark.parametrize(
    "other", ["timeseries (copy).tsv", "timeseries.csv", "streamlines_length.tsv"]
)
def test_a_copy_or_another_measure_is_named_and_not_mixed_in(tmp_path, other):
    subject, said = _read(tmp_path, "timeseries.tsv", "streamlines.tsv", other)
    assert ([run[0, 0] for run in subject.runs], subject.counts[0, 0]) == ([1], 2)
    assert other in said


@pytest.mark.parametrize("name", ["timeseries.xlsx", "func/timeseries.tsv"])
def test_a_subject_is_not_dropped_without_a_word(tmp_path, name):
    (tmp_path / "Sub_02").mkdir()
    subject, said = _read(tmp_path, name)
    assert subject.runs == []
    assert name in said
    assert "Sub_02" in said


def test_tables_that_may_not_all_be_counts_are_not_averaged(tmp_path):
    with pytest.raises(UserError, match="may not all be counts"):
        _read(tmp_path, "streamlines_count.tsv", "streamlines_length.tsv")


def test_a_session_is_read_from_a_folder_or_from_anywhere_in_a_name(tmp_path):
    _read(tmp_path, "ses-a/timeseries_rest.tsv", "ses-b_timeseries.tsv", "timeseries_ses-c.tsv")
    assert [session for _, session in list_scans(tmp_path, "timeseries")] == [
        "ses-a",
        "ses-b",
        "ses-c",
    ]
