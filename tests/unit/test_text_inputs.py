"""Files as people really save them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fcsc_bids.errors import UserError
from fcsc_bids.findings import collecting
from fcsc_bids.formats.connectome_folder import read_counts
from fcsc_bids.formats.gradient_tables import read_gradients, read_qsiprep_gradients
from fcsc_bids.formats.region_tables import read_events, read_region_table, read_roi_table
from fcsc_bids.formats.regressors import read_regressors
from fcsc_bids.formats.streamline_tables import read_weights
from fcsc_bids.formats.tables import read_own_table, read_table, write_table
from fcsc_bids.formats.text import read_json, read_text
from fcsc_bids.geometry.image import Grid

CLEAN = "name\tx\ty\tz\nInsula é\t-38.5\t2\t4.25\nV1\t8\t-90\t0\n"
SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows code page": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "commas": CLEAN.replace("\t", ",").encode(),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ",").encode(),
    "blank rows": CLEAN.replace("\n", "\n\t\t\t\n\n").encode(),
    "a title row": ("My ROIs, final\n\n" + CLEAN).encode(),
    "header case": CLEAN.replace("name\tx", " Name \tX").encode(),
    "typographic minus": CLEAN.replace("-", "\u2212").encode(),
    "trailing cells": CLEAN.replace("\n", "\t\t\n").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}
GRID = Grid((4, 4, 4), np.diag([-2.0, 2.0, 2.0, 1.0]))
BVALS = np.array([0, 1000, 1000, 1000, 1000.0])
BVECS = np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8], [0.8, -0.6, 0], [0, 0, 1.0]])


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, form):
    (tmp_path / "rois.tsv").write_bytes(SAVED_AS[form])
    with collecting() as findings:
        names, points = read_roi_table(tmp_path / "rois.tsv")
    assert names == ["Insula é", "V1"]
    assert points.tolist() == [[-38.5, 2, 4.25], [8, -90, 0]]
    assert bool(findings) == (form == "Windows code page")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("name\tx\ty\tz\n", "no rows"),
        ("name\tx\ty\nA\t1\t2\n", "no header row with name, x, y, z"),
        ("name\tx\ty\tz\nA\t1\t2\t3\nB\t1\tten\t3\n", "'ten' on line 3"),
        ("name\tx\ty\tz\nA\t1\t2\n", "3 cells on line 2"),
        ("name\tx\ty\tz\nA\t1\t2\t3\nA\t4\t5\t6\n", "repeats the name 'A' on line 3"),
        ("name;x;y;z\nA;1,234;2;3\n", "decimals or thousands"),
        ("name\tx\tx\ty\tz\nA\t1\t9\t2\t3\n", "2 columns named 'x'"),
        ("PK\x03\x04\x00\x00\x08", "not plain text"),
    ],
)
def test_a_faulty_table_is_refused_by_name_and_cause(tmp_path, content, message):
    (tmp_path / "rois.tsv").write_text(content)
    with pytest.raises(UserError, match=rf"rois\.tsv .*{message}"):
        read_roi_table(tmp_path / "rois.tsv")


@given(
    st.lists(
        st.text(st.characters(categories=("L", "N", "P", "S")), min_size=1, max_size=12),
        min_size=1,
        max_size=5,
    )
)
def test_names_survive_a_table_and_never_start_a_formula(tmp_path_factory, names):
    path, names = tmp_path_factory.mktemp("names") / "table.tsv", [f"={name}x" for name in names]
    write_table(path, pd.DataFrame({"index": range(len(names)), "name": names}))
    assert list(read_own_table(path)["name"]) == names
    assert not pd.read_csv(path, sep="\t")["name"].str.startswith("=").any()


def test_a_tab_in_a_name_does_not_become_a_column(tmp_path):
    write_table(tmp_path / "t.tsv", pd.DataFrame({"name": ["a\tb\nc"], "x": [np.nan]}))
    assert (tmp_path / "t.tsv").read_text() == "name\tx\na b c\tn/a\n"
    assert list(read_table(tmp_path / "t.tsv").text("name")) == ["a b c"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_sidecars_read_in_any_unicode(tmp_path, encoding):
    (tmp_path / "a.json").write_text('{\r\n"RepetitionTime": 2}', encoding=encoding)
    assert read_json(tmp_path / "a.json") == {"RepetitionTime": 2}


@pytest.mark.parametrize(
    ("content", "message"),
    [('{"a": 1,\n}', "line 2"), ("[1]", "JSON object"), ('{"a": 1, "a": 2}', "a twice")],
)
def test_faulty_sidecars_say_where(tmp_path, content, message):
    (tmp_path / "a.json").write_text(content)
    with pytest.raises(UserError, match=message):
        read_json(tmp_path / "a.json")


def test_label_tables_may_have_gaps_and_a_background_row(tmp_path):
    (tmp_path / "t.csv").write_text("ID,Label\n0,Background\n7,A\n2001,B\n")
    assert read_region_table(tmp_path / "t.csv").to_numpy().tolist() == [[7, "A"], [2001, "B"]]


def test_events_without_an_onset_are_counted_out(tmp_path):
    (tmp_path / "e.tsv").write_text(
        "onset\tduration\ttrial_type\n1\tn/a\tgo\nn/a\t1\tgo\n5\t2\tstop\n"
    )
    with collecting() as findings:
        events = read_events(tmp_path / "e.tsv")
    assert events.fillna(-1).to_numpy().tolist() == [[1, -1, "go"], [5, 2, "stop"]]
    assert "1 event" in findings[0].seen


def _read(tmp_path, bval, bvec, volumes=5, encoding="utf-8"):
    (tmp_path / "d.bval").write_text(bval, encoding=encoding, newline="")
    (tmp_path / "d.bvec").write_text(bvec, encoding=encoding, newline="")
    return read_gradients(tmp_path / "d.bval", tmp_path / "d.bvec", GRID, volumes)


def _text(rows, between=" ", end="\n", point="."):
    return "".join(
        between.join(f"{v:g}".replace(".", point) for v in row) + end for row in np.atleast_2d(rows)
    )


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("between", "end", "point", "encoding"),
    [(" ", "\n", ".", "utf-8"), (",", "\r\n", ".", "utf-8-sig"), ("\t", "\n\n", ",", "utf-16")],
)
def test_gradient_tables_read_alike_in_any_layout(
    tmp_path, transposed, between, end, point, encoding
):
    bvals, bvecs = (BVALS[:, None], BVECS) if transposed else (BVALS, BVECS.T)
    gradients, kept = _read(
        tmp_path, _text(bvals, between, end), _text(bvecs, between, end, point), encoding=encoding
    )
    assert kept.all()
    assert gradients.bvalues.tolist() == BVALS.tolist()
    assert gradients.directions == pytest.approx(BVECS * [-1, 1, 1])


def test_counts_that_disagree_are_all_given(tmp_path):
    with pytest.raises(
        UserError, match=r"d.bval has 4 values but the image has 6 volumes \(d.bvec has 5 vectors\)"
    ):
        _read(tmp_path, _text(BVALS[:4]), _text(BVECS.T), volumes=6)


def test_small_b_values_are_b0_and_near_shells_are_one(tmp_path):
    gradients, _ = _read(tmp_path, "1.3 10 995 1005 2000", _text(BVECS.T))
    assert gradients.is_b0.tolist() == [True, True, False, False, False]
    assert gradients.shells().tolist() == [0, 0, 1000, 1000, 2000]


def test_a_trace_volume_is_dropped_with_a_finding(tmp_path):
    with collecting() as findings:
        gradients, kept = _read(
            tmp_path, _text([*BVALS, 1000]), _text(np.r_[BVECS, [[0, 0, 0]]].T), volumes=6
        )
    assert kept.tolist() == [True] * 5 + [False]
    assert len(gradients.bvalues) == 5
    assert "trace" in findings[0].seen


@pytest.mark.parametrize(
    ("bvals", "bvecs", "message"),
    [
        (BVALS / 1000, BVECS, "s/mm2"),
        (BVALS + 200, BVECS, "no b=0"),
        (BVALS, BVECS * 0.7, "length 0.70"),
    ],
)
def test_ambiguous_gradient_tables_are_refused(tmp_path, bvals, bvecs, message):
    with pytest.raises(UserError, match=message):
        _read(tmp_path, _text(bvals), _text(bvecs.T))


def test_a_row_is_never_dropped_silently_for_starting_with_a_hash(tmp_path):
    (path := tmp_path / "events.tsv").write_text("onset\tduration\n1\t2\n#DIV/0!\t2\n")
    with pytest.raises(UserError, match="'#DIV/0!' on line 3"):
        read_events(path)
    path.write_text("onset\tduration\n1\t2\n#5\t2\n")
    with pytest.warns(UserWarning, match="taken as comments"):
        assert len(read_events(path)) == 1


def test_counts_are_matched_by_name_and_never_read_a_thousand_times_too_small(tmp_path):
    (path := tmp_path / "streamlines.tsv").write_text("b\tNode\ta\n0\tB\t3\n1200\tA\t0\n")
    assert read_counts(path, ["A", "B"]).tolist() == [[0, 1200], [3, 0]]
    path.write_text(path.read_text().replace("1200", "1.200"))
    with pytest.raises(UserError, match="may mark thousands"):
        read_counts(path, ["A", "B"])


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize(
    "words",
    [
        ['"Well', "he", "said", 'go"', "on"],
        ["a", '"never', "closed", "at", "all"],
        ['"', "x", '"', '5"', 'say "no" now'],
    ],
)
def test_a_stray_quote_is_text_and_loses_no_row(tmp_path, delimiter, column, words):
    rows = [["onset", "duration"], *([str(n), "1"] for n in range(5))]
    for row, word in zip(rows, ["word", *words], strict=True):
        row.insert(column, word)
    (tmp_path / "e.tsv").write_text("".join(delimiter.join(row) + "\n" for row in rows))
    table = read_table(tmp_path / "e.tsv", ("onset", "duration"))
    assert table.numbers("onset").ravel().tolist() == [0, 1, 2, 3, 4]
    assert list(table.text("word")) == words


@pytest.mark.parametrize(
    ("row", "cells"),
    [
        ('"a\tb"\t"say ""no"""', ["a\tb", 'say "no"']),
        ('"two\nlines"\tc', ["two\nlines", "c"]),
        ('c\t"two\nlines"', ["c", "two\nlines"]),
        ('"open\tshut"', ['"open', 'shut"']),
        ('"Go" she said\t"c"', ['"Go" she said', "c"]),
    ],
)
def test_quotes_mark_a_cell_where_that_gives_a_whole_row(tmp_path, row, cells):
    (tmp_path / "t.tsv").write_text(f'"first"\t"second"\n{row}\nlast\trow\n')
    assert read_table(tmp_path / "t.tsv", ("first",)).cells.tolist() == [cells, ["last", "row"]]


@pytest.mark.parametrize("power", [0.5, 1])
def test_vector_lengths_that_repeat_the_b_values_leave_them_as_they_are(tmp_path, power):
    bvalues = np.array([0, 1000, 2500, 1000, 2500])
    with collecting() as findings:
        gradients, _ = _read(tmp_path, _text(bvalues), _text(BVECS.T * (bvalues / 2500) ** power))
    assert gradients.bvalues.tolist() == bvalues.tolist()
    assert gradients.directions == pytest.approx(BVECS * [-1, 1, 1], abs=1e-5)
    assert "normalised" in findings[0].done


def test_raising_the_threshold_is_advised_only_where_it_would_help(tmp_path):
    with pytest.raises(UserError, match="--b0-threshold 80"):
        _read(tmp_path, "80 1000 1000 1000 1000", _text(BVECS.T))
    with pytest.raises(UserError, match="no b=0") as refused:
        _read(tmp_path, "1000 1000 2000 2000 2000", _text(BVECS.T))
    assert "--b0-threshold" not in str(refused.value)


def test_a_qsiprep_table_takes_qsipreps_limit_for_b0(tmp_path):
    rows = np.c_[BVECS, [60, 1000, 1000, 1000, 1000]]
    rows[0, :3] = 0.6, 0.8, 0
    (tmp_path / "d.b").write_text(_text(rows))
    gradients, _ = read_qsiprep_gradients(tmp_path / "d.b", GRID, 5, b0_threshold=50)
    assert gradients.directions == pytest.approx(BVECS)
    (tmp_path / "d.b").write_text(_text(rows + np.array([0, 0, 0, 500])))
    with pytest.raises(UserError, match=r"d\.b has no b=0 volume"):
        read_qsiprep_gradients(tmp_path / "d.b", GRID, 5, b0_threshold=50)


def test_a_qsiprep_bvec_follows_the_voxel_axes(tmp_path):
    """The first axis points to the front, the second up, and the third to the right."""
    grid = Grid((4, 4, 4), np.eye(4)[:, [1, 2, 0, 3]])
    (tmp_path / "d.bval").write_text("0 1000 1000 1000 1000")
    (tmp_path / "d.bvec").write_text(_text(BVECS.T))
    gradients, _ = read_qsiprep_gradients(tmp_path / "d.bvec", grid, 5, b0_threshold=50)
    assert gradients.directions == pytest.approx(BVECS[:, [2, 0, 1]])


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1\t20\n3\t4\n", [[1, 20], [3, 4]]),
        ("a,b\n1,20\n3,4\n", [[1, 20], [3, 4]]),
        ("1, 20\n3, 4\n", [[1, 20], [3, 4]]),
        ('"1","20"\n"3","4"\n', [[1, 20], [3, 4]]),
        ("1,-20\n3,4\n", [[1, -20], [3, 4]]),
        ("1,20\n3.5,4\n", [[1, 20], [3.5, 4]]),
        ("1,20\n3,n/a\n", [[1, 20], [3, 20]]),
        ("1,5;20\n3;4,5\n", [[1.5, 20], [3, 4.5]]),
        ("1,5\t2,5\n3,5\t4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ('"1,20"\n"3,4"\n', [[1.2], [3.4]]),
        ("1,20\n3\n", [[1.2], [3]]),
    ],
)
def test_commas_part_columns_or_mark_decimals_as_the_file_shows(tmp_path, content, values):
    (tmp_path / "r.csv").write_text(content)
    assert read_regressors(tmp_path / "r.csv", 2).tolist() == values


@pytest.mark.parametrize(
    "content", ["1,20\n3,4\n", "# two\n-1,0\r\n\r\n0,1 \r\n", "1,20\n3,4\n,\n"]
)
def test_two_columns_of_whole_numbers_are_never_read_as_one_of_decimals(tmp_path, content):
    (tmp_path / "r.csv").write_text(content)
    with pytest.raises(UserError, match="may part two columns or mark decimals"):
        read_regressors(tmp_path / "r.csv", 2)


def test_weights_are_one_column_so_their_commas_mark_decimals(tmp_path):
    (tmp_path / "w.csv").write_text("1,20\n3,4\n")
    assert read_weights(tmp_path / "w.csv").tolist() == [1.2, 3.4]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("word", ["é", "µs", "±2", "“go”", "°C \u00d7 ²", "København"])
@pytest.mark.parametrize("rows", [0, 50_000])
def test_one_odd_word_is_read_rightly_wherever_it_stands(tmp_path, encoding, word, rows):
    text = "id\tsite\n" + "01\tOslo\n" * rows + f"02\t{word}\n"
    (tmp_path / "t.tsv").write_bytes(text.encode(encoding))
    with collecting():
        assert read_text(tmp_path / "t.tsv") == text
