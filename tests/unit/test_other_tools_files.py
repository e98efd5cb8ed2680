"""FreeSurfer's labels, warps, MRtrix3's weights and spreadsheets, read as they are meant."""

import gzip

import nibabel as nib
import numpy as np
import pytest
import SimpleITK

from fcsc_bids.errors import UserError
from fcsc_bids.findings import collecting
from fcsc_bids.formats.parcellations import read_label_image, regions_of
from fcsc_bids.formats.region_tables import read_region_table, table_beside
from fcsc_bids.formats.roi_starts import read_roi_starts
from fcsc_bids.formats.streamline_tables import read_weights
from fcsc_bids.formats.transform_files import read_point_map
from fcsc_bids.geometry.image import Grid, Image

GREY = [8, 10, 11, 12, 13, 17, 18, 26, 47, 49, 50, 51, 52, 53, 54, 58]
NOT_GREY = [2, 4, 5, 7, 14, 15, 16, 24, 28, 31, 41, 43, 44, 46, 60, 63, 77, 85, 251, 255]
DESIKAN = [number for number in range(36) if number != 4]
LIA = np.array([[-1.0, 0, 0, 9], [0, 0, 1, -20], [0, -1, 0, 33], [0, 0, 0, 1]])


def _both_sides(numbers, firsts=(1000, 2000)):
    return [first + number for first in firsts for number in numbers]


def _regions(tmp_path, numbers, stray=()):
    labels = np.r_[np.repeat(numbers, 30), stray].astype(np.int32)[:, None, None]
    return regions_of(tmp_path / "labels.mgz", Image(labels, LIA), None)


@pytest.mark.parametrize(
    "cortex", [DESIKAN, [n for n in DESIKAN if n not in (1, 32, 33)]], ids=["aparc", "DKT"]
)
def test_desikans_parcels_get_their_names(tmp_path, cortex):
    regions = _regions(tmp_path, GREY + NOT_GREY + _both_sides(cortex), stray=[1004])
    assert len(regions) == 84
    assert regions.set_index("index")["name"][2035] == "ctx-rh-insula"


@pytest.mark.parametrize(
    "others",
    [
        NOT_GREY + _both_sides(range(51)),  # Schaefer's 100
        NOT_GREY + _both_sides(range(501)),
        NOT_GREY + _both_sides(range(35)),
        NOT_GREY + _both_sides(range(1, 76), (11100, 12100)),  # Destrieux's
        [4, 43, 5001, 5002, *_both_sides(DESIKAN, (1000, 2000, 3000, 4000))],  # wmparc
    ],
)
def test_no_other_annotation_gets_desikans_names_or_fluid_for_a_region(tmp_path, others):
    with pytest.raises(UserError, match="Give a table of the grey-matter regions"):
        _regions(tmp_path, GREY + others)


def test_an_aseg_gives_its_grey_matter_alone(tmp_path):
    regions = _regions(tmp_path, [3, 42, *GREY, *NOT_GREY]).set_index("index")["name"]
    assert sorted(regions.index) == sorted([3, 42, *GREY])
    assert regions[53] == "Right-Hippocampus"


@pytest.mark.parametrize("count", [84, 116, 1200])
def test_an_atlas_that_is_numbered_from_one_keeps_every_label(tmp_path, count):
    assert list(_regions(tmp_path, range(1, count + 1))["index"]) == list(range(1, count + 1))


@pytest.mark.parametrize(("name", "version"), [("a.mgz", 1), ("a.mgz", 257), ("a.mgh", 0xFFFF01)])
def test_an_mgz_is_read_whatever_intent_its_version_holds(tmp_path, random, name, version):
    labels = random.integers(2000, size=(4, 5, 6), dtype=np.int32)
    content = version.to_bytes(4, "big") + nib.MGHImage(labels, LIA).to_bytes()[4:]
    (path := tmp_path / name).write_bytes(gzip.compress(content) if name == "a.mgz" else content)
    found = read_label_image(path)
    assert np.array_equal(found.data, labels)
    assert found.affine == pytest.approx(LIA)
    (tmp_path / "a.tsv").touch()
    assert table_beside(path) == tmp_path / "a.tsv"
    for damaged in (content[:50], content[:400], b"\0\0\0\2" + content[4:], b"text" * 200):
        path.write_bytes(damaged)
        with pytest.raises(UserError, match="cut short, or is not a FreeSurfer volume"):
            read_label_image(path)


GRID = Grid((8, 8, 8), np.array([[-5.0, 0, 0, 20], [0, 5, 0, -15], [0, 0, 5, -10], [0, 0, 0, 1]]))
PLACES = GRID.points().reshape(8, 8, 8, 1, 3)
VECTORS = [10, -7, 3] + 0.1 * PLACES[..., ::-1]


def _warp(folder, vectors, intent, name="", first_parameter=0):
    image = nib.Nifti1Image(vectors.astype(np.float32), GRID.affine)
    image.header["intent_code"], image.header["intent_name"] = intent, name
    image.header["intent_p1"] = first_parameter
    image.to_filename(folder / "warp.nii.gz")
    return folder / "warp.nii.gz"


@pytest.mark.parametrize(("intent", "signs"), [(1006, [1, 1, 1]), (1007, [-1, -1, 1])])
def test_a_warps_intent_gives_its_axes_as_it_does_in_itk(tmp_path, intent, signs):
    path, point = _warp(tmp_path, VECTORS, intent), np.array([2.0, 3, 4])
    (found,) = read_point_map(path, GRID)(point[None])
    assert found == pytest.approx(point + signs * ([10, -7, 3] + 0.1 * point[::-1]), abs=1e-4)
    field = SimpleITK.ReadImage(path, SimpleITK.sitkVectorFloat64)
    by_itk = SimpleITK.DisplacementFieldTransform(field).TransformPoint(point * [-1, -1, 1])
    assert found * [-1, -1, 1] == pytest.approx(by_itk, abs=1e-4)


def test_niftyregs_displacements_are_in_ras(tmp_path):
    warp = read_point_map(_warp(tmp_path, VECTORS, 1007, "NREG_TRANS", 1), GRID)
    assert warp(np.zeros((1, 3)))[0] == pytest.approx([10, -7, 3], abs=1e-4)


@pytest.mark.parametrize(
    ("header", "said"),
    [
        ((VECTORS[:, :, :, 0], 2006), "FSL's coordinates"),
        ((VECTORS[:, :, :, 0], 0), "no intent"),
        ((PLACES + VECTORS, 1007, "Mapping"), "holds positions"),  # as SPM's y_ files do
        ((VECTORS, 1007, "NREG_TRANS", 2), "coefficients"),
    ],
)
def test_other_kinds_of_warp_are_refused(tmp_path, header, said):
    with pytest.raises(UserError, match=said):
        read_point_map(_warp(tmp_path, *header), GRID)


@pytest.mark.filterwarnings("error")  # older NumPy only warned where it stopped reading
@pytest.mark.parametrize(
    "text",
    [
        "# command_history: tcksift2 a.tck fod.mif w.csv  (version=3.0.4)\n0.5,1,2.5e-05\n",
        "# command_history: tcksift2\n0.5 1 2.5e-05 \n",
        "0,5\n1\n0,000025\n",
        "0.5;1;0.000025",
    ],
)
def test_every_weight_is_read_whatever_parts_them(tmp_path, monkeypatch, text):
    monkeypatch.delattr(np, "fromstring")  # under NumPy 2.1 it stops at the first comma
    (tmp_path / "weights.csv").write_text(text)
    assert read_weights(tmp_path / "weights.csv").tolist() == [0.5, 1, 2.5e-05]


@pytest.mark.parametrize("summary", ["Total", "grand total", "Average"])
def test_a_spreadsheets_last_row_of_sums_is_no_region(tmp_path, summary):
    path = tmp_path / "rois.csv"
    path.write_text(f"index,name,x,y,z\n1,Sum,1,2,3\n2,V1,4,5,6\n3,{summary},5,7,9\n")
    with collecting() as findings:
        names, starts = read_roi_starts(path, ["sub-01"])
        regions = read_region_table(path)
    assert (names, starts.tolist()) == (["Sum", "V1"], [[[1, 2, 3], [4, 5, 6]]])
    assert "line 4" in findings[0].seen
    assert list(regions["name"]) == names
