"""Candidates, the search and its null, on arrays."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fcsc_bids.geometry.image import apply_affine
from fcsc_bids.geometry.surface import Surface
from fcsc_bids.geometry.transforms import rigid
from fcsc_bids.networks.roi_optimization import search
from fcsc_bids.networks.roi_optimization.candidates import CandidateSettings, SurfaceTracts
from fcsc_bids.networks.roi_optimization.distinctiveness import measure_distinctiveness
from fcsc_bids.networks.roi_optimization.hemispheres import join_hemispheres
from fcsc_bids.networks.roi_optimization.neighbourhoods import Neighbourhood, describe_neighbourhood
from fcsc_bids.networks.roi_optimization.shapes import (
    DIRECTIONS,
    bundle_shape,
    trace_map_part,
    unit_rows,
)
from fcsc_bids.tracking.streamlines import Streamlines
from tests.support.wiring import slab, slab_subject, surface_of, wiring

SETTINGS = CandidateSettings()
NO_FIBRES = Streamlines.of([])


def _bent(first, second):
    corners = np.array([np.zeros(3), np.multiply(first, 24), np.add(first, second) * 24])
    return Streamlines.of([corners.astype(float)])


def test_a_shape_knows_the_order_of_segments_which_a_trace_map_forgets():
    up, forward = (0, 0, 1), (0, 1, 0)
    first, second = (bundle_shape(_bent(*way), np.eye(4)) for way in ((up, forward), (forward, up)))
    assert unit_rows(first[:DIRECTIONS]) @ unit_rows(second[:DIRECTIONS]) == pytest.approx(1, 1e-4)
    assert first @ second < 0.55


def test_a_shape_is_that_of_the_aligned_bundle_wherever_it_lies():
    bundle, move = _bent((0, 0, 1), (0, 1, 0)), rigid(np.array([9, 4, 2, 0.5, 0.6, 0]), np.zeros(3))
    moved, shape = bundle.mapped(lambda p: apply_affine(move, p)), bundle_shape(bundle, np.eye(4))
    assert bundle_shape(moved, np.linalg.inv(move)) @ shape > 0.99
    assert bundle_shape(moved, np.eye(4)) @ shape < 0.5


def test_a_patchs_shape_and_size_are_those_of_its_own_bundle(random):
    tracts = slab_subject(random)
    centres = tracts.reachable(np.zeros(3), 10)[[0, 40, 90]]
    rings = tracts.cortex.rings(centres, 4)[-1]
    for row, centre in enumerate(centres):
        (patch,) = tracts.patches(centre, [4])
        bundle = tracts.bundle(patch)
        assert set(patch.vertices) == set(rings[[row]].indices)
        assert bundle.ends()[:, 0, 2] == pytest.approx(-0.2, abs=1e-4)
        halves = [tracts.bundle_sizes(rings, half)[row] for half in (0, 1)]
        assert len(bundle) == tracts.bundle_sizes(rings)[row] == sum(halves) > 50
        assert halves[1] == len(tracts.bundle(patch, 1))
        shape = tracts.shapes(rings.astype(np.float32))[row]
        assert shape @ bundle_shape(bundle, np.eye(4)) > 0.999
        assert unit_rows(shape[:DIRECTIONS]) @ trace_map_part(tracts.trace_map(patch))[0] > 0.99


def test_candidates_do_not_jump_a_sulcus_or_leave_the_radius():
    def folded(x, y, z):
        return (z < 0) & ~((np.abs(x) < 3) & (z > -30))

    tracts = SurfaceTracts(surface_of(folded, [[-20, -20, -40], [20, 20, 6]]), NO_FIBRES, np.eye(4))
    start = np.array([-3.0, 0, -15])
    assert (tracts.surface.vertices[tracts.surface.finder.query_ball_point(start, 10), 0] > 0).any()
    reached = tracts.cortex.vertices[tracts.reachable(start, 10)]
    assert (reached[:, 0] < 0).all()
    assert 9 < np.linalg.norm(reached - start, axis=1).max() <= 10


def test_candidates_and_patches_keep_to_the_hemisphere_of_a_tilted_brain():
    def brain(x, y, z):
        inside = (x / 60) ** 2 + (y / 40) ** 2 + (z / 30) ** 2 < 1
        return inside & ((np.abs(x) > 2.5) | (z < 0))

    upright = surface_of(brain, [[-66, -44, -34], [66, 44, 34]], 2.0)
    move = rigid(np.array([7, 0, 0, 0, 0.08, 0.1]), np.zeros(3))
    tracts = SurfaceTracts(upright, NO_FIBRES, move)
    for side in (-1, 1):
        reached = tracts.reachable(apply_affine(move, np.array([side * 2.5, 0, 2])), 10)
        patch = tracts.patches(reached[0], [5])[0]
        assert len(reached) > 30
        assert (side * upright.vertices[np.r_[reached, patch.vertices], 0] > -0.5).all()


def test_of_two_surfaces_a_start_keeps_to_the_nearer():
    other = Surface(slab().vertices * [1, 1, -1] + [0, 0, 4], slab().faces)
    surface, is_right = join_hemispheres([slab(), other], np.eye(4))
    tracts = SurfaceTracts(surface, NO_FIBRES, np.eye(4), is_right=is_right)
    assert (tracts.reachable(np.array([0, 0, 1.8]), 10) < len(slab().vertices)).all()


def _made_up(random, shift, field, *, start=(0.0, 0.0, 0.0), noise=0.05):
    """A neighbourhood whose shapes vary smoothly over a plane, in a way that `field` seeds."""
    offsets = np.c_[2.5 * (np.indices((8, 8)).reshape(2, -1).T - 3.5), np.zeros(64)]
    waves = np.random.default_rng(field).normal(0, 0.25, (3, 48))
    shapes = np.cos((offsets - shift) @ waves + 50 * waves[2]) + noise * random.normal(
        size=(64, 48)
    )
    return Neighbourhood.of(np.array(start), offsets, np.maximum(shapes, 0))


@pytest.mark.parametrize("count", [2, 6, 60])
def test_planted_shifts_are_recovered_and_the_group_does_not_drift(random, count):
    shifts = np.c_[random.uniform(-3, 3, (count, 2)) + np.array([2, 0]), np.zeros(count)]
    moves = search.displacements([_made_up(random, shift, 1) for shift in shifts], 5.0)
    assert moves.mean(axis=0) == pytest.approx(0, abs=1e-6)
    assert np.linalg.norm(moves - (shifts - shifts.mean(axis=0)), axis=1).mean() < 0.8


def test_a_poor_match_moves_an_roi_less_than_a_good_one(random):
    def found(noise):
        first, second = (_made_up(random, np.array([x, 0, 0]), 1, noise=noise) for x in (5, 0))
        return search.relative_shift(first, second, 5.0)[0]

    assert found(0.05) == pytest.approx(5, abs=0.5)
    assert abs(found(3.0)) < 1.5


def test_a_large_group_is_linked_by_a_number_of_pairs_that_grows_linearly():
    pairs = search.compared_pairs(1000)
    assert len(pairs) <= 6000
    assert connected_components(coo_array((np.ones(len(pairs)), pairs.T), (1000, 1000)))[0] == 1


def test_a_bundle_that_many_places_have_is_not_distinctive(random):
    lines = np.array(wiring(random, np.zeros(2)).lines())
    roots = lines[np.arange(len(lines)), lines[:, :, 2].argmax(axis=1)]
    lines[roots[:, 0] > 0, :, :2] = roots[roots[:, 0] > 0, None, :2]  # straight down
    tracts = SurfaceTracts(slab(), Streamlines.of(list(lines)), np.eye(4))
    found = measure_distinctiveness(tracts, SETTINGS)
    x, y, z = found.sites.T
    wired = (np.abs(y) < 28) & (np.abs(x) < 28) & (z > -3)
    assert found.values[wired & (x > 8)].max() < 0.01
    assert found.values[wired & (x < -8)].mean() > 0.05


def test_a_start_with_no_fibres_or_no_surface_has_no_neighbourhood(random):
    tracts = slab_subject(random, count=500)
    assert describe_neighbourhood(tracts, np.zeros(3), SETTINGS)
    assert not describe_neighbourhood(tracts, np.array([0, 0, 50.0]), SETTINGS)
    assert not describe_neighbourhood(tracts, np.array([0, 0, -31.0]), SETTINGS)
