"""Clustering and the method "sdp" on planning cases, checked with plain matrix products."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from scipy import sparse

from matrad_invrob import (
    InputError,
    InvRobWarning,
    compute_front,
    compute_unrefined_front,
    load_case,
    load_front,
    load_protocol,
)
from matrad_invrob.cli import main
from matrad_invrob.planning.clustering import Clusters, row_moments
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.k_means import k_means
from matrad_invrob.planning.problem import Problem
from tests.support import small_case

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")

DEMO = files("matrad_invrob") / "data"
METHODS = ["exact", "levels", "sdp"]


@pytest.fixture(scope="module")
def demo():
    return load_case(DEMO / "demo.mat")


def protocol_of(folder, text):
    (folder / "protocol.toml").write_text(text, encoding="utf-8")
    return load_protocol(folder / "protocol.toml")


def clustered(folder, settings=""):
    text = (DEMO / "demo.toml").read_text(encoding="utf-8").replace("smooth = true", "")
    return protocol_of(folder, f'grid = "dose"\n{text}\n[clustering]\n{settings}')


def misses(case, protocol, w, r):
    """Gy by which the demo's plans miss each of its bounds, bounds x plans."""
    voxels, dose = Problem.of(case, protocol).voxels, case.fractions * (case.dose @ w)
    high, low = dose * (1 + 0.03 * r), dose * (1 - 0.03 * r)
    return np.array(
        [
            45 - low[voxels("PTV")].min(axis=0),
            high[voxels("PTV")].max(axis=0) - 56,
            high[voxels("SpinalCord")].max(axis=0) - 30,
            high[voxels("Liver")].mean(axis=0) - 8,
            high[voxels("Periphery")].max(axis=0) - 40,
            high[voxels("Body")].max(axis=0) - 56,
        ]
    )


@pytest.mark.parametrize("seed", range(5))
def test_k_means_gives_scikit_learns_clusters(seed):
    cluster, rng = pytest.importorskip("sklearn.cluster"), np.random.default_rng(seed)
    features = rng.exponential([3, 1], (900, 2))[rng.integers(900, size=1500)]
    points, back, repeats = np.unique(features, axis=0, return_inverse=True, return_counts=True)
    drawn = {"sample_weight": repeats, "random_state": seed, "n_local_trials": 1}
    model = cluster.KMeans(40, init=cluster.kmeans_plusplus(points, 40, **drawn)[0], max_iter=30)
    found = model.fit_predict(points, sample_weight=repeats)
    rank = model.cluster_centers_[:, 0].argsort().argsort()
    np.testing.assert_array_equal(k_means(features, 40, seed), rank[found][back.ravel()])


def test_k_means_finds_plain_groups_and_copes_with_repeated_rows():
    rng = np.random.default_rng(0)
    groups = rng.integers(4, size=200)
    features = np.c_[100.0 * groups, groups % 2] + rng.normal(0, 0.01, (200, 2))
    np.testing.assert_array_equal(k_means(features, 4, seed=0), groups)
    np.testing.assert_array_equal(k_means(np.c_[groups, groups] * 1.0, 50, seed=0), groups)


def test_clusters_are_seeded_and_as_many_as_the_protocol_says(demo, tmp_path):
    def labels(structure, seed=0):
        settings = f"share = 0.2\nseed = {seed}\nstructures = {{ SpinalCord = {{ count = 7 }} }}"
        return Clusters(Problem.of(demo, clustered(tmp_path, settings))).labels(structure)

    first = labels("PTV")
    assert len(np.unique(first)) == first.max() + 1 == round(0.2 * len(first))
    assert len(np.unique(labels("SpinalCord"))) == 7
    assert np.array_equal(first, labels("PTV")) and not np.array_equal(first, labels("PTV", 1))


def test_a_super_voxel_is_the_mean_of_rows_with_like_moments(demo, tmp_path):
    problem = Problem.of(demo, clustered(tmp_path, "count = 12"))
    clusters, voxels = Clusters(problem), problem.voxels("PTV")
    rows, labels = demo.fractions * demo.dose[voxels].toarray(), clusters.labels("PTV")
    moments = np.c_[rows.mean(axis=1), rows.var(axis=1)]
    np.testing.assert_allclose(row_moments(problem.model.nominal, voxels), moments)
    centres = np.array([moments[labels == k].mean(axis=0) for k in range(12)])
    nearest = np.linalg.norm(moments[:, None] - centres, axis=2).argmin(axis=1)
    assert np.mean(nearest == labels) > 0.95

    means = np.array([rows[labels == k].mean(axis=0) for k in range(12)])
    term = clusters.unrefined_program(ConvexProblem(problem)).constraints[0]
    ((operator, _),) = term.nominal
    np.testing.assert_allclose(operator.rows(term.index).toarray(), means)
    np.testing.assert_allclose(clusters.doses("PTV", rows.sum(axis=1)), means.sum(axis=1)[labels])


@pytest.mark.parametrize("method", METHODS)
def test_refined_fronts_hold_and_unrefined_ones_say_how_they_do_not(demo, tmp_path, method):
    protocol = clustered(tmp_path, "count = 60")
    front = compute_front(demo, protocol, method=method, tolerance=0.5)
    assert front.gap <= 0.5 and front.r.max() == 1
    assert misses(demo, protocol, front.w, front.r).max() < 1e-6

    with pytest.warns(InvRobWarning, match="UNREFINED"):
        coarse = compute_unrefined_front(demo, protocol, method=method, tolerance=0.5)
    true = np.maximum(misses(demo, protocol, coarse.w, coarse.r_clustered), 0)
    np.testing.assert_allclose(coarse.violations, true, atol=1e-8)
    assert true.max(axis=0).min() > 1
    assert coarse.objectives[1].min() < front.objectives[1].min()  # it is a relaxation
    coarse.save(tmp_path / "coarse.mat")
    stored = scipy.io.loadmat(tmp_path / "coarse.mat")
    assert "UNREFINED" in stored["warning"][0] and not {"r", "gap"} & set(stored)
    assert ("rRelaxed" in stored) == (method == "sdp")
    with pytest.raises(InputError):
        load_front(tmp_path / "coarse.mat")


def test_the_relaxation_names_smooth_as_what_it_cannot_take(demo):
    with pytest.raises(InputError, match='takes no "smooth"'):
        compute_front(demo, load_protocol(DEMO / "demo.toml"), method="sdp")


def test_the_papers_navigation_from_the_command_line(demo, tmp_path):
    protocol = clustered(tmp_path, "enabled = false")

    def run(*words, out):
        result = CliRunner().invoke(main, [*map(str, words), "--out", str(tmp_path / out)])
        assert result.exit_code == 0, result.output
        stored = scipy.io.loadmat(tmp_path / out)
        assert misses(demo, protocol, stored["w"], stored["r"].ravel()).max() < 1e-6
        return stored, result.output

    inputs = DEMO / "demo.mat", tmp_path / "protocol.toml"
    front, _ = run("front", *inputs, "--method", "sdp", "--tolerance", 0.15, out="front.mat")
    r, relaxed = front["r"].ravel(), front["rRelaxed"].ravel()
    assert front["gap"] <= 0.15 and np.sum(r == 1) >= 2 and np.any(relaxed > r + 0.3)
    lost = misses(demo, protocol, front["w"], r + 1e-3).max(axis=0)
    assert np.all((r == 1) | (lost > 0))

    wish = "pick", tmp_path / "front.mat", "--relaxed", "--robustness", 0.7, "--bound", "PTV>=54"
    plan, said = run(*wish, "--check", out="plan.mat")
    assert plan["r"] < 0.7 <= plan["rRelaxed"] + 1e-9 and plan["objectives"][0] >= 54 - 1e-6
    epsilon = float(said.split("epsilon = ")[1].split()[0])
    better, said = run(*wish, "--check", "--reoptimize", out="better.mat")
    gains = (better["objectives"] - plan["objectives"]).ravel() * [1, -1]
    assert better["r"] >= plan["r"] and gains.min() >= -1e-6 and gains.max() > 1e-3
    assert gains.min() <= epsilon * 1.05
    assert float(said.split("epsilon = ")[1].split()[0]) < 1e-3 < epsilon


@pytest.mark.parametrize("kind", ["hull", "matrices"])
def test_sdp_with_entrywise_intervals(tmp_path, kind):
    case = load_case(small_case.save_case(tmp_path / "case.mat", shifts=(-0.05, 0.05)))
    doses = [small_case.dose_matrix(0, shift) for shift in (0.0, -0.05, 0.05)]
    low, high = np.min(doses, axis=0), np.max(doses, axis=0)
    if kind == "matrices":
        low, high = 0.97 * doses[0], 1.01 * high
        case = replace(case, matrices={"low": sparse.csr_array(low), "up": sparse.csr_array(high)})
    uncertainty = 'scenarios = "hull"' if kind == "hull" else 'lower = "low"\nupper = "up"'
    protocol = protocol_of(tmp_path, small_case.protocol_text(2, uncertainty))
    front = compute_front(case, protocol, method="sdp")
    assert front.gap <= 0.04 and np.any(front.r_relaxed > front.r + 0.1)

    def missed(r):
        nominal, least, most = (small_case.FRACTIONS * m @ front.w for m in (doses[0], low, high))
        cold = small_case.LEAST - (nominal + r * (least - nominal))[small_case.VOXELS["PTV"]]
        return np.r_[cold, nominal + r * (most - nominal) - small_case.MOST].max(axis=0)

    assert missed(front.r).max() < 1e-6
    assert np.all((front.r == 1) | (missed(front.r + 1e-3) > 0))


def test_sdp_refuses_each_scenario(tmp_path):
    case = load_case(small_case.save_case(tmp_path / "case.mat", shifts=(-0.05, 0.05)))
    protocol = protocol_of(tmp_path, small_case.protocol_text(2, 'scenarios = "each"'))
    with pytest.raises(InputError, match=r'Use method "exact" or.*scenarios = "hull"'):
        compute_front(case, protocol, method="sdp")
