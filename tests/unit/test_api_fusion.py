"""`fuse_coactivation`, on foci and correlations with planted clusters."""

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from fcsc_bids.features.coactivation.api import fuse_coactivation
from tests.support.phantoms import planted_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VOXELS = np.indices((4, 5, 3)).reshape(3, -1).T
CENTRES = 20.0 * VOXELS + [-30, -60, 0]


def _foci(random, chances, contrasts=600):
    """Each contrast reports five regions, drawn by one row of `chances`."""
    rows = chances[random.integers(len(chances), size=contrasts)]
    regions = np.concatenate([random.choice(60, 5, False, row / row.sum()) for row in rows])
    return CENTRES[regions], np.repeat([f"study {n}" for n in range(contrasts)], 5)


def test_planted_clusters_are_found_from_centres_and_from_an_image(random):
    labels = random.permutation(np.arange(60) % 4)
    foci, contrasts = _foci(random, 0.05 + (labels[:, None] == labels))
    rest = np.corrcoef(planted_series(random, labels).T)
    affine = nib.affines.from_matvec(20.0 * np.eye(3), CENTRES[0])
    image = nib.Nifti1Image(10 * np.arange(1, 61, dtype=np.int16).reshape(4, 5, 3), affine)
    for regions, last in ((CENTRES, 60), (image, 600)):
        found = fuse_coactivation(foci, contrasts, regions, correlation=rest, n_clusters=4)
        kept = found.clusters["fused"].to_numpy() > 0
        assert (kept.sum(), found.clusters.index[-1]) == (58, last)
        assert adjusted_rand_score(labels[kept], found.clusters["fused"][kept]) == 1
        assert (found.regions["p_beyond_distance"] < 0.3).sum() == 58
    region, others = np.flatnonzero(kept)[0], np.flatnonzero(kept)[1:]
    direct = stats.pearsonr(
        rest[region, others], found.coactivation[region, others], alternative="greater"
    )
    assert np.log(found.regions["p"].iloc[region]) == pytest.approx(np.log(direct.pvalue))


def test_distance_alone_passes_the_plain_test_and_not_the_other(random):
    nearness = np.exp(-cdist(CENTRES, CENTRES) / 15)
    rest = np.corrcoef(random.multivariate_normal(np.zeros(60), nearness, 300).T)
    found = fuse_coactivation(*_foci(random, nearness), CENTRES, correlation=rest).regions
    assert (found["p"] < 0.05).mean() > 0.7
    assert (found["p_beyond_distance"] < 0.05).mean() < 0.15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"contrasts": [1, 2]}, "each of the 100 foci"),
        ({"foci": np.zeros((100, 2))}, "foci must be"),
        ({"correlation": np.eye(5)}, r"shape \(60, 60\)"),
        ({"correlation": 3 * np.eye(60)}, "from -1 to 1"),
        ({"counts": np.eye(60)}, "need correlation"),
        ({"n_clusters": 70}, "ask for fewer clusters"),
    ],
)
def test_unusable_input_is_refused_by_name(random, change, message):
    foci, contrasts = _foci(random, np.ones((1, 60)), 20)
    with pytest.raises(ValueError, match=message):
        fuse_coactivation(**{"foci": foci, "contrasts": contrasts, "regions": CENTRES} | change)
