"""The verdict on an ROI: it passes planted wiring, and fails each thing that is not that."""

from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from fcsc_bids.features.conversion import to_tractogram
from fcsc_bids.features.rois.api import optimize_rois
from fcsc_bids.features.rois.check_figures import add_outside_check
from fcsc_bids.geometry.image import Image, grid_around
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.geometry.surface import boundary_surface
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings, SurfaceTracts
from fcsc_bids.networks.roi_optimization.direction_free import direction_free, straightness
from fcsc_bids.networks.roi_optimization.fibre_sites import measure_fibre_sites
from fcsc_bids.networks.roi_optimization.outside_check import (
    PLACEMENTS,
    far_end_gains,
    far_end_profile,
)
from fcsc_bids.networks.roi_optimization.support import RoiTest, judge_rois, support_table
from fcsc_bids.reports.page import Page
from fcsc_bids.tracking.act import act_tracking
from fcsc_bids.tracking.streamlines import Streamlines
from tests.support.wiring import ring_of_shifts, slab_subject, wiring

PLACES = np.c_[12.0 * (np.indices((3, 3)).reshape(2, -1).T - 1), np.zeros(9)]


@cache
def _folded_white_matter():
    grid = grid_around(np.array([[-40.0, -40, -25], [40, 40, 20]]), 1.0)
    hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=grid.shape[:2]), 3)
    x, y, z = grid.points().T.reshape(3, *grid.shape)
    white = (z < np.clip(5 * hills / hills.std(), -12, 12)[..., None]) & (z > -20)
    return Image((white & (np.abs(x) < 36) & (np.abs(y) < 36)).astype(np.float32), grid.affine)


def _without_fibres(seed, count=30_000):
    """Streamlines of an isotropic FOD in the folded white matter."""
    white = _folded_white_matter()
    grid = grid_around(white.grid.corners(), 4.0)
    fod = Image(np.ones((*grid.shape, 1), dtype=np.float32) * np.eye(6)[0], grid.affine)
    tissues = white.like(np.stack([0 * white.data, 1 - white.data, white.data], axis=3))
    tracking = act_tracking(fod, tissues, count, seed=seed)
    return Streamlines.joined([tracking.track(batch) for batch in tracking.batches])


def _judged(subjects, starts):
    starts = np.broadcast_to(starts, (len(subjects), *np.shape(starts)[-2:]))
    sites = [
        measure_fibre_sites(
            tracts,
            replace(tracts, streamlines=direction_free(tracts.streamlines, 100 + n)),
            starts[n],
            CandidateSettings(),
        )
        for n, tracts in enumerate(subjects)
    ]
    return judge_rois(sites, np.ones(starts.shape[:2], dtype=bool), 0)


def test_direction_free_streamlines_keep_the_space_and_the_straightness(random):
    own = _without_fibres(0)
    control = direction_free(own, 1)
    assert len(control) > 0.99 * len(own)
    assert sample(_folded_white_matter(), control.points, order=0).mean() > 0.85
    assert control.sizes.mean() == pytest.approx(own.sizes.mean(), rel=0.2)
    for lines in (own, wiring(random, np.zeros(2))):
        assert straightness(direction_free(lines, 1)) == pytest.approx(
            straightness(lines), abs=0.03
        )
    assert len(direction_free(Streamlines.of([]), 0)) == 0
    stray = Streamlines.of([np.array([[0, 0, 0], [9e4, 9e4, 9e4]], dtype=np.float32)])
    assert np.array_equal(
        direction_free(Streamlines.joined([stray, own]), 1).points, control.points
    )


def test_a_shared_shape_of_white_matter_is_not_supported():
    white = _folded_white_matter()
    image, lines = nib.Nifti1Image(white.data, white.affine), map(_without_fibres, range(3))
    with pytest.warns(UserWarning, match="At 5 of 5 ROIs, the bundles are those that the white"):
        found = optimize_rois(list(map(to_tractogram, lines)), [image] * 3, PLACES[::2])
    assert set(found.summary["failed"]) == {"shape"}
    assert (found.positions == PLACES[::2]).all()
    # The bundles do agree there, far better than at unrelated places.
    assert found.summary["energy_before"].max() < found.null_energies["energy_before"].mean()


def test_a_shared_density_of_streamlines_is_not_supported(random):
    surface, subjects = boundary_surface(_folded_white_matter()), []
    for seed in range(3):
        lines = _without_fibres(seed)
        x, y = lines.ends()[:, 0, :2].T
        kept = random.random(len(lines)) < 0.55 + 0.45 * np.cos(x * np.pi / 6) * np.cos(
            y * np.pi / 6
        )
        subjects.append(SurfaceTracts(surface, lines.subset(kept), np.eye(4)))
    assert not _judged(subjects, PLACES)["supported"].any()


@pytest.mark.parametrize("count", [3, 10])
def test_shared_wiring_is_supported_at_its_place_and_not_15_mm_off(random, count):
    subjects = [slab_subject(random) for _ in range(count)]

    def starts(mm):
        return PLACES + np.c_[ring_of_shifts(count, mm), np.zeros(count)][:, None]

    apart = 15 / np.sqrt(3) if count == 3 else 15  # three can all be 15 mm from each other
    near, far = np.split(_judged(subjects, np.hstack([starts(3), starts(apart)])).to_numpy(), 2)
    assert near[:, -2].mean() > 0.85
    assert set(far[:, -1]) == {"place"}


def test_p_is_corrected_over_the_rois_that_were_tested():
    def verdicts(*p):
        return support_table([RoiTest(departure=0.2, p=each) for each in p])

    assert verdicts(0.008, np.nan)["failed"].tolist() == ["nothing", "untested"]
    several = verdicts(0.008, 0.001, 0.6, 1)
    assert several["p_fdr"].tolist() == pytest.approx([0.016, 0.004, 0.8, 1])
    assert several["supported"].tolist() == [False, True, False, False]
    assert not verdicts(np.nan)["supported"].any()


def test_far_ends_agree_by_the_share_that_ends_in_one_place():
    here, there = [-30.0, 45, 0], [37.0, -52, 8]
    first, second = (far_end_profile(np.array(e)) for e in ([here], [here, there, there, there]))
    assert (first @ second.T).toarray() == pytest.approx(np.sqrt(1 / 4))
    assert (second @ second.T).toarray() == pytest.approx(1)
    assert far_end_profile(np.zeros((0, 3))).nnz == 0


@pytest.mark.parametrize(("densest", "answer"), [(0.0, "Yes"), (0.1, "Not shown")])
def test_a_gain_that_a_control_matches_is_not_claimed(random, tmp_path, densest, answer):
    rows = [
        (roi, key, roi / 40 + {"search": 0.1, "densest": densest}.get(key, 0) + noise, 0.05)
        for roi in range(16)
        for key, noise in zip(PLACEMENTS, random.normal(0, 0.02, 5), strict=True)
    ]
    table = pd.DataFrame(
        rows, columns=["roi", "placement", "far_end_agreement", "trace_map_distance"]
    )
    assert far_end_gains(table)["gain"]["search"] == pytest.approx(0.1, abs=0.02)
    (page := Page(tmp_path, None, "ROIs")).section("ROIs")
    add_outside_check(page, table)
    assert f"Did the search help? {answer}," in repr(vars(page))
