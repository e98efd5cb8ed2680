"""Schaefer's corrected names, and derivatives that hold the withdrawn ones."""

import gzip

import nibabel as nib

from fcsc_bids.bids.derivatives import publish_atlas, published_atlas
from fcsc_bids.resources.atlases import Atlas, schaefer, schaefer_tian
from fcsc_bids.resources.renamed_regions import corrected_names
from tests.support.commands import one, table


def test_the_names_are_those_that_the_authors_give_now(reference):
    packed = (reference / "surfaces/schaefer200_tian.dlabel.nii.gz").read_bytes()
    labels = nib.Cifti2Image.from_bytes(gzip.decompress(packed)).header.get_axis(0).label[0]
    assert schaefer(200).names == [labels[index + 16][0] for index in range(1, 201)]


def test_withdrawn_names_are_corrected_by_their_place():
    atlas = schaefer_tian()
    old, new = atlas.original_names, atlas.names
    assert (old[64], new[64]) == ("7Networks_LH_Cont_PFCl_1", "7Networks_LH_Cont_OFC_1")
    moved = [n + 1 for n, name in enumerate(old) if name in new and new[n] != name]
    assert moved == [65, 66, 67, 68, 69, 178, 179]
    assert sum(a != b for a, b in zip(old, new, strict=True)) == 36
    assert corrected_names(atlas.name, old) == corrected_names(atlas.name, new) == new
    assert corrected_names("Mine", old) == old
    assert corrected_names("Schaefer200", old[:100]) == old[:100]


def test_a_stored_atlas_with_the_withdrawn_names_is_the_same_atlas(tmp_path):
    atlas = schaefer_tian()
    released = Atlas(atlas.name, atlas.labels, atlas.table.assign(name=atlas.original_names))
    assert publish_atlas(tmp_path, released) == "cb26df1fa1cceda1bb4221c0"  # as results record it
    assert published_atlas(tmp_path, atlas.name).names == atlas.names
    assert publish_atlas(tmp_path, atlas) == "cb26df1fa1cceda1bb4221c0"
    assert list(table(one(tmp_path, "tpl-*/anat/*_dseg.tsv"))["name"]) == atlas.names
