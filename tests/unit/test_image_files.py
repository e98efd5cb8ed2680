import gzip
import subprocess
import sys
import zlib

import nibabel as nib
import numpy as np
import pytest
from trx import trx_file_memmap

from fcsc_bids.errors import UserError
from fcsc_bids.findings import collecting
from fcsc_bids.formats import images
from fcsc_bids.formats.atlas_choice import load_atlases
from fcsc_bids.formats.files import replacing
from fcsc_bids.formats.streamline_batches import FORMATS
from fcsc_bids.formats.tractograms import read_tractogram, write_tractogram
from fcsc_bids.geometry.image import Grid, Image
from fcsc_bids.tracking.streamlines import Streamlines
from tests.support.phantoms import save


def _with_forms(path, sform, qform):
    image = nib.Nifti1Image(np.ones((4, 4, 4), dtype=np.float32), None)
    image.set_sform(sform, code=0 if sform is None else 1)
    image.set_qform(qform, code=0 if qform is None else 1)
    image.to_filename(path)
    return path


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_an_extra_axis_is_squeezed_zipped_or_not(tmp_path, random, name):
    data = random.random((4, 5, 6, 1))
    assert images.read_image(save(tmp_path / name, data), 3).data == pytest.approx(data[..., 0])


def test_scaled_big_endian_images_give_nibabels_values(tmp_path, random):
    image = nib.Nifti1Image(
        random.normal(500, 100, (4, 5, 6, 3)), np.eye(4), nib.Nifti1Header(endianness=">")
    )
    image.set_data_dtype(">i2")
    image.set_sform(np.eye(4), 1)
    image.to_filename(tmp_path / "a.nii.gz")
    assert images.read_image(tmp_path / "a.nii.gz").data == pytest.approx(
        nib.load(tmp_path / "a.nii.gz").get_fdata(), rel=1e-6
    )


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(9, 8, 7), (9, 8, 7, 30), (9, 8, 7, 1, 3), (70, 60, 50, 2)])
def test_an_image_packed_in_threads_is_one_ordinary_gzip_stream(tmp_path, random, shape, order):
    data = np.asarray(random.integers(0, 9, shape), dtype=np.float32, order=order)
    for threads in (1, 3):
        path = tmp_path / f"{threads}.nii.gz"
        images.write_image(path, Image(data, np.eye(4)), threads=threads)
        reader = zlib.decompressobj(wbits=31)  # it checks the length and the checksum
        assert reader.decompress(path.read_bytes())[352:] == data.tobytes(order="F")
        assert (reader.eof, reader.unused_data) == (True, b"")
        assert np.array_equal(nib.load(path).dataobj, data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: b"", "is empty"),
        (lambda raw: raw[: len(raw) // 2], "is truncated"),
        (lambda raw: gzip.compress(gzip.decompress(raw)[:-100]), "is truncated"),
        (lambda raw: raw[:-8] + b"\0\0\0\0" + raw[-4:], "is damaged"),
        (lambda raw: b"<html>Not found</html>" * 40, "is not a NIfTI"),
        (lambda raw: b"/annex/objects/MD5E-s1--a.nii.gz", "datalad get"),
    ],
)
def test_a_damaged_image_is_named_with_its_fault(tmp_path, random, spoil, message):
    path = save(tmp_path / "a.nii.gz", random.random((12, 12, 12)))
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(UserError, match=rf"a\.nii\.gz .*{message}"):
        images.read_image(path)


def test_forms_that_differ_give_the_sform_and_a_finding(tmp_path):
    shifted = np.eye(4)
    shifted[0, 3] = 9
    with collecting() as findings:
        image = images.read_image(_with_forms(tmp_path / "a.nii", shifted, np.eye(4)))
    assert image.affine[0, 3] == 9
    assert "sform was used" in findings[0].done
    images.write_image(tmp_path / "b.nii.gz", image)
    assert nib.load(tmp_path / "b.nii.gz").get_qform() == pytest.approx(shifted)
    assert images.read_image(_with_forms(tmp_path / "c.nii", None, shifted)).affine[0, 3] == 9


@pytest.mark.parametrize("forms", [(None, None), (np.eye(4), np.diag([-1.0, 1, 1, 1]))])
def test_unknowable_left_and_right_are_refused(tmp_path, forms):
    with pytest.raises(UserError, match="left and right"):
        images.read_header(_with_forms(tmp_path / "a.nii", *forms))


def test_values_that_are_not_finite_are_counted(tmp_path):
    data = np.ones((3, 3, 3))
    data[0, 0, :2] = np.nan, np.inf
    with collecting() as findings:
        assert images.read_image(save(tmp_path / "a.nii", data)).data.sum() == 25
    assert findings[0].seen.startswith("2 voxels")


def test_a_header_over_the_limit_is_refused_under_a_memory_cap(tmp_path):
    header = nib.load(save(tmp_path / "a.nii", np.ones((2, 2, 2)))).header
    header.set_data_shape((500, 500, 500, 30000))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(500))
    capped = (
        "import resource, sys; from fcsc_bids.cli.tools import main; "
        "resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)); sys.exit(main())"
    )
    command = [
        sys.executable,
        "-c",
        capped,
        "reho",
        tmp_path / "a.nii",
        "--mask",
        tmp_path / "a.nii",
        "-o",
        tmp_path / "out",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 65
    assert "a.nii claims 500 x 500 x 500 x 30000 values, over the limit" in done.stderr


def test_a_masked_series_keeps_its_values_and_timing(tmp_path, random):
    mask = Image(random.random((5, 6, 7)) > 0.5, np.eye(4))
    values = random.normal(1000, 50, (mask.data.sum(), 4))
    images.write_masked(tmp_path / "a.nii.gz", values, mask, repetition_time=0.8)
    written = nib.load(tmp_path / "a.nii.gz")
    assert written.get_fdata()[mask.data] == pytest.approx(values, abs=0.02)
    assert written.header.get_zooms()[3] == pytest.approx(0.8)


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "a") as draft:
        draft.write_text("half") / 0
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("ending", FORMATS)
def test_tractograms_open_in_their_own_libraries(tmp_path, random, ending):
    lines, path = [random.uniform(-60, 60, (n, 3)) for n in (2, 9, 30)], tmp_path / f"t.{ending}"
    write_tractogram(path, Streamlines.of(lines), Grid((60, 70, 50), np.diag([-2.0, 2, 2.5, 1])))
    theirs = trx_file_memmap.load(str(path)) if ending == "trx" else nib.streamlines.load(path)
    for read in (list(theirs.streamlines), read_tractogram(path).lines()):
        assert [len(line) for line in read] == [2, 9, 30]
        assert np.vstack(read).astype(float) == pytest.approx(np.vstack(lines), abs=0.02)
    (tmp_path / f"cut.{ending}").write_bytes(path.read_bytes()[:-50])
    with pytest.raises(UserError, match="cut short"):
        read_tractogram(tmp_path / f"cut.{ending}")


def test_a_users_atlas_keeps_its_own_numbers(tmp_path):
    labels = np.zeros((10, 10, 10))
    labels[:5], labels[5:] = 2001, 7
    path = save(tmp_path / "atlas-My_dseg.nii.gz", labels)
    (tmp_path / "atlas-My_dseg.tsv").write_text("index\tname\n7\tA\n2001\tB\n")
    (atlas,) = load_atlases([str(path)])
    assert (atlas.name, atlas.names, list(atlas.table["index"])) == ("My", ["A", "B"], [7, 2001])
    assert atlas.centroids[:, 0].tolist() == [21, 6]
    (tmp_path / "atlas-My_dseg.tsv").write_text("index\tname\n7\tA\n")
    with pytest.raises(UserError, match="does not list label 2001"):
        load_atlases([str(path)])


def test_aal_lands_where_its_authors_put_it():
    (atlas,) = load_atlases(["aal"])
    centroids = dict(zip(atlas.names, atlas.centroids, strict=True))
    assert len(atlas) == 116
    assert centroids["Precentral_L"] == pytest.approx([-39, -6, 51], abs=4)
    assert centroids["Calcarine_R"] == pytest.approx([16, -73, 9], abs=4)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("sub-1_space-MNI152NLin2009cAsym_boldmap", 4),
        ("sub-1_from-T1w_to-MNI152NLin2009cAsym_mode-image_xfm", 4),
        ("sub-1_from-MNI152NLin2009cAsym_to-T1w_mode-image_xfm", 1),
        ("sub-1_space-T1w_boldmap", 1),
    ],
)
def test_the_header_names_the_space(tmp_path, name, code):
    images.write_image(path := tmp_path / f"{name}.nii.gz", Image(np.ones((3, 3, 3)), np.eye(4)))
    assert [nib.load(path).header[key] for key in ("sform_code", "qform_code")] == [code, code]


def test_a_gap_in_a_time_series_takes_its_voxels_mean(tmp_path):
    data = np.tile(np.float32([100, 104, 102, 106]), (2, 2, 2, 1))
    data[0, 0, 0, 0], data[1, 1, 1] = np.nan, np.inf
    nib.Nifti1Image(data, np.eye(4)).to_filename(path := tmp_path / "bold.nii")
    with collecting() as findings:
        series = np.stack(
            list(images.read_volumes(path, images.read_header(path), time_series=True)), axis=3
        )
    assert series[0, 0, 0].tolist() == [104, 104, 102, 106]
    assert not series[1, 1, 1].any()
    assert [finding.seen for finding in findings] == ["2 voxels are not finite."]
