import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, squareform
from sklearn.metrics import adjusted_rand_score

from fcsc_bids.api import AwFC
from fcsc_bids.findings import collecting
from fcsc_bids.networks.awfc import distance, subregions, summaries, validation
from fcsc_bids.networks.awfc.consensus import bootstrap_stability, coassignment, consensus
from fcsc_bids.networks.awfc.model import AwfcSettings, fit_awfc
from fcsc_bids.networks.awfc.subject import prepare_subject
from fcsc_bids.networks.awfc.tree import Tree
from fcsc_bids.simulation import awfc_model
from tests.support.browser import opened
from tests.support.commands import call_tool, load_json, matrix, table
from tests.support.phantoms import planted_series
from tests.support.wired_networks import LABELS, wired_cohort

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_infinite_lambda_is_plain_average_linkage_and_h_is_equation_3(random):
    subject = prepare_subject([planted_series(random, LABELS)], random.random((50, 50)))
    fc = subject.connectivity
    tree = Tree.grow(fc, subject.prior, np.inf)
    plain = linkage(squareform(1 - fc, checks=False), "average")
    for clusters in (2, 5, 17, 40):
        labels = fcluster(plain, clusters, "maxclust")
        within = squareform(labels[:, None] == labels, checks=False)
        pairs = squareform(fc, checks=False)
        assert adjusted_rand_score(tree.cut(clusters), labels) == 1
        assert tree.coherence(fc)[clusters - 1] == pytest.approx(
            np.log(pairs[within].mean() / pairs.mean()), abs=1e-5
        )
        assert tree.network_counts()[clusters - 1] == (np.bincount(labels) > 1).sum()


def test_the_weighted_distance_and_second_order_paths_by_hand():
    probability = np.array([[0, 0.8, 0.1], [0.8, 0, 0.5], [0.1, 0.5, 0]])
    prior = distance.structural_prior(
        probability, None, distance.StructureSettings(recipe="paper"), probability=probability
    )
    assert prior[0] == pytest.approx([0, 0.8, 0.4])
    assert distance.weighted_distance(np.full((3, 3), 0.5), prior, attenuation=2)[
        0, 1
    ] == pytest.approx(0.3)


def test_the_distance_adjustment_lowers_near_pairs_only(random):
    points = random.uniform(-60, 60, (80, 3))
    apart = cdist(points, points)
    counts = squareform(random.poisson(2000 * np.exp(-0.03 * squareform(apart))))
    expected = np.minimum(1, np.exp(0.03 * (apart - np.median(squareform(apart)))))
    assert distance.distance_discount(counts, apart) == pytest.approx(expected, rel=0.01)
    assert (
        squareform(distance.probability_from_counts(counts), checks=False) > 0.5
    ).mean() == pytest.approx(0.07, abs=0.005)


@pytest.mark.parametrize(
    "sizes", [[20] * 3, [14, 12, 10, 8, 6], [8] * 10, [46, 35, 30, 29, 26, 22, 16, 12]]
)
@pytest.mark.parametrize("noisy_regions", [0, 8])
def test_a_planted_g_is_recovered_within_one(random, sizes, noisy_regions):
    labels = np.repeat(np.arange(len(sizes) + noisy_regions), sizes + [1] * noisy_regions)
    subjects = [prepare_subject([planted_series(random, labels)], None) for _ in range(3)]
    found = fit_awfc(subjects, AwfcSettings()).clustering.subject_labels[:, : sum(sizes)]
    assert all(abs(len(set(row) - {0}) - len(sizes)) <= 1 for row in found)
    assert (
        fit_awfc(subjects, AwfcSettings(networks=2)).clustering.subject_labels.max(axis=1) == 2
    ).all()


@pytest.mark.parametrize("criterion", ["held-out", "paper"])
def test_renumbering_regions_changes_nothing(random, criterion):
    series, counts = wired_cohort(random, 5, shared=0.3)
    order, centroids = random.permutation(50), random.uniform(-60, 60, (50, 3))
    first = AwFC(criterion=criterion).fit(series, counts=counts, centroids=centroids)
    second = AwFC(criterion=criterion).fit(
        [s[:, order] for s in series],
        counts=[c[np.ix_(order, order)] for c in counts],
        centroids=centroids[order],
    )
    assert first.attenuation_ == second.attenuation_
    assert np.array_equal(first.coassignment_[np.ix_(order, order)], second.coassignment_)
    assert adjusted_rand_score(first.labels_[order], second.labels_) == 1


def test_a_missing_region_leaves_its_subject_out_of_the_denominator():
    labels = np.array([[1, 1, 2, 2, 0], [1, 1, 2, 2, 0], [1, -1, 1, 0, 0]])
    shares = coassignment(labels)
    assert (shares[0, 1], shares[2, 3], shares[0, 2]) == pytest.approx((1, 2 / 3, 1 / 3))
    networks = consensus(shares, 2 / 3)
    assert networks.tolist() == [1, 1, 2, 2, 0]
    assert np.isnan(bootstrap_stability(labels[:1], AwfcSettings().consensus)).all()
    stability = bootstrap_stability(labels, AwfcSettings().consensus, resamples=2000)
    assert stability[[3, 4]] == pytest.approx(
        [20 / 27, 1], abs=0.03
    )  # at most one draw of the third


def test_one_pair_does_not_fuse_two_networks():
    """Region 4 and region 5 are together in four subjects of six, on either side in turn."""
    apart = np.repeat([1, 2], 5)
    labels = np.array([apart] * 2 + [np.repeat([1, 2], [6, 4]), np.repeat([1, 2], [4, 6])] * 2)
    shares = coassignment(labels)
    assert (shares[3, 4], shares[4, 5], shares[5, 6]) == pytest.approx([2 / 3] * 3)
    networks = consensus(shares, 2 / 3)
    assert networks.min() == 1
    assert networks[0] == networks[3] != networks[6] == networks[9]


def test_the_consensus_does_not_depend_on_the_order_of_regions(random):
    for _ in range(20):
        strays = random.random((6, 60)) < 0.3
        shares = coassignment(
            np.where(strays, random.integers(1, 5, (6, 60)), np.arange(60) % 4 + 1)
        )
        order = random.permutation(60)
        reordered = consensus(shares[np.ix_(order, order)], 2 / 3)
        assert adjusted_rand_score(consensus(shares, 2 / 3)[order], reordered) == 1


def test_pairs_are_tested_as_scipy_would_and_small_samples_are_named(random):
    subjects = [
        prepare_subject([planted_series(random, np.repeat([0, 1], [3, 8]))], None) for _ in range(6)
    ]
    with collecting() as findings:
        pairs, networks = validation.validate_pairs(subjects, np.repeat([1, 2], [3, 8]))
    values = np.array([subject.unlagged[0, 1] for subject in subjects])
    assert pairs["p"].iloc[0] == pytest.approx(
        stats.wilcoxon(values - 0.25, alternative="greater").pvalue
    )
    assert networks["significant_pairs"].tolist() == [3, 0]
    assert "the largest needs 9" in findings[0].seen


def test_morans_i_by_its_formula(random):
    series, labels = random.standard_normal((5, 6)), np.array([1, 1, 1, 2, 2, 0])
    pairs = [(i, j) for i in range(5) for j in range(5) if i != j and labels[i] == labels[j]]
    direct = [
        6 / len(pairs) * sum(z[i] * z[j] for i, j in pairs) / (z @ z)
        for z in series - series.mean(axis=1, keepdims=True)
    ]
    assert summaries.morans_i(series, labels) == pytest.approx(np.mean(direct))


def test_subregions_take_the_typical_voxel_and_retry(random):
    seconds = 2.0 * np.arange(200)
    slow, fast = np.sin(2 * np.pi * 0.025 * seconds), np.sin(2 * np.pi * 0.085 * seconds)
    series = np.vstack(
        [np.tile(slow, (30, 1)), np.tile(fast, (5, 1))]
    ) + 0.1 * random.standard_normal((35, 200))
    first, second = subregions.typical_voxels(subregions.power_spectra(series, 2.0))
    assert first < 30 <= second
    course, explained = subregions.principal_series(-series[:30].T)
    assert (np.linalg.norm(course), np.corrcoef(course, slow)[0, 1], explained) == pytest.approx(
        (1, -1, 0.98), abs=0.01
    )
    shares = np.array([[[0.7, 0.9, 0.5], [0.9, 0.65, 0.55]], [[0.7, 0.35, 0.5], [0.9, 0.65, 0.55]]])
    assert [own.tolist() for own in subregions.choose_attempts(shares)] == [
        [0, 1, 1],
        [True, True, False],
    ]
    assert np.flatnonzero(subregions.event_locked(seconds, np.array([10.0, 31.0]))).tolist() == [
        7,
        8,
        18,
    ]


def test_the_appendix_model_has_its_moments_and_the_papers_counts(random):
    model = awfc_model.PairModel(0.6, 0.02, 0.1, 0.01, -0.004)
    fitted = awfc_model.PairModel.of(*model.draw(200_000, 1.0, random))
    assert list(vars(fitted).values()) == pytest.approx(list(vars(model).values()), rel=0.03)
    sizes = np.array(awfc_model.NETWORK_SIZES)
    assert (len(sizes), sizes.sum(), (sizes * (sizes - 1) // 2).sum()) == (13, 84, 483)


@pytest.fixture
def folder(tmp_path, random):
    names = [f"r{n}" for n in range(50)]
    names[3] = "<img src=x onerror=alert(1)>"
    regions = pd.DataFrame(random.uniform(-50, 50, (50, 3)), columns=list("xyz")).assign(
        index=range(1, 51), name=names
    )
    (root := tmp_path / "tables").mkdir()
    regions.to_csv(root / "regions.tsv", sep="\t", index=False)
    for number, (series, counts) in enumerate(
        zip(*wired_cohort(random, 4, shared=0.5), strict=True)
    ):
        (own := root / f"sub-{number}").mkdir()
        pd.DataFrame(series, columns=names).to_csv(own / "timeseries.tsv", sep="\t", index=False)
        pd.DataFrame(counts, columns=names).to_csv(
            own / "sc_streamlines.tsv", sep="\t", index=False
        )
    return root


def _edit(path, change):
    change(table(path)).to_csv(path, sep="\t", index=False, na_rep="n/a")


def test_the_tool_recovers_networks_whatever_the_column_order(folder, tmp_path, capsys):
    _edit(folder / "sub-0/timeseries.tsv", lambda t: t.iloc[:, ::-1].assign(r7=5.0))
    _edit(folder / "sub-1/timeseries.tsv", lambda t: t.assign(r9=t["r9"].mask(t.index == 4)))
    _edit(
        folder / "sub-2/sc_streamlines.tsv",
        lambda t: t.set_axis(t.columns).iloc[::-1].reset_index(names="Node"),
    )
    (folder / "sub-3/sc_streamlines.tsv").unlink()
    call_tool("awfc", folder, "--tr", 2, "-o", out := tmp_path / "out")
    said = capsys.readouterr().err
    assert "sub-0/timeseries.tsv: The series of r7 is constant" in said
    assert "sub-1/timeseries.tsv: The series of r9 has missing values" in said
    assert table(out / "left_out.tsv").to_numpy().tolist() == [
        ["sub-3", "It has no *streamlines.tsv."]
    ]
    assert adjusted_rand_score(LABELS, table(out / "networks.tsv")["network"]) == 1
    assert np.isnan(matrix(out / "subjects/sub-0_stat-weighteddistance_relmat.tsv")[7]).all()
    assert len(table(out / "within_network.tsv")) == 3 * load_json(out / "summary.json")["networks"]
    with opened(out / "report.html") as page:
        assert "Did anatomy help?" in page.inner_text("body")


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        (
            "timeseries.tsv",
            lambda t: t.rename(columns={"r5": "other"}),
            "lacks 'r5' and has 'other'",
        ),
        ("timeseries.tsv", lambda t: t * 0, "has no two regions whose series vary"),
        ("sc_streamlines.tsv", lambda t: t.iloc[:-1], "has 49 rows for 50 regions"),
        (
            "sc_streamlines.tsv",
            lambda t: t.assign(r2=-3),
            "has a negative count, -3, on line 2 under r2",
        ),
    ],
)
def test_faulty_tables_are_named_with_their_cause(folder, tmp_path, capsys, file, change, message):
    _edit(folder / "sub-1" / file, change)
    call_tool("awfc", folder, "--tr", 2, "-o", tmp_path / "out", expect=65)
    error = capsys.readouterr().err.splitlines()[-1]
    assert f"sub-1/{file}" in error
    assert message in error


def test_the_api_refuses_mismatched_arrays(random):
    series, counts = wired_cohort(random, 2)
    with pytest.raises(ValueError, match="counts must hold a"):
        AwFC().fit(series, counts=counts[:1])
    with pytest.raises(ValueError, match="attenuation"):
        AwFC(attenuation=0.5).fit(series)
