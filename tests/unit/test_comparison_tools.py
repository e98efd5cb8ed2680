"""`fcsc compare` on small folders of tables."""

import pytest

from tests.support.browser import opened
from tests.support.commands import call_tool, table
from tests.support.studies import write_folder


def test_compare_finds_the_edge_that_changes_in_patients(tmp_path, random):
    folder = write_folder(tmp_path / "in", random, sessions=("ses-pre", "ses-post"))
    people = folder / "participants.tsv"
    people.write_text(people.read_text().replace("patient", "<b>ill</b>"))
    design = '--design "C(group, control) * C(session, ses-pre) + age" --test group:session'
    call_tool("compare", folder, "--tr 2", design, "-o", tmp_path / "out")
    edges = table(tmp_path / "out/edges.tsv")
    assert set(edges["measure"]) == {"fc", "sc"}
    best = edges.loc[edges["t"].idxmax()]
    assert best[["measure", "region_a", "region_b"]].tolist() == ["fc", "R0", "R1"]
    assert best["p_fwe"] < 0.01
    assert (edges.query("measure == 'sc'")["p_fwe"].dropna() > 0.05).all()
    assert "coupling" in set(table(tmp_path / "out/regions.tsv")["measure"])
    with opened(tmp_path / "out/report.html") as page:
        said = page.inner_text("body")
    assert "There is an effect of group:session" in said
    assert "Within 12 subjects" in said
    assert "R0 to R1" in said
    assert "<b>ill</b> minus control" in said
    assert "no evidence that structural connectivity differs" in said


@pytest.mark.parametrize(
    ("design", "code", "message"),
    [("age + iq", 2, "not a column"), ("age + months", 65, "months cannot be told apart from age")],
)
def test_a_bad_design_stops_before_a_series_is_read(
    tmp_path, random, capsys, design, code, message
):
    folder = write_folder(tmp_path / "in", random, subjects=6)
    people = table(folder / "participants.tsv").eval("months = 12 * age")
    people.to_csv(folder / "participants.tsv", sep="\t", index=False)
    (folder / "sub-01/timeseries.tsv").write_text("unreadable")
    call_tool(
        "compare",
        folder,
        f'--tr 2 --design "{design}" --test age -o',
        tmp_path / "out",
        expect=code,
    )
    assert message in " ".join(capsys.readouterr().err.split())
