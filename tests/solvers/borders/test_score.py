"""The parts of the score, against plain algebra and against what makes a code a code."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import geospclust as gsc
from geospclust.pipeline.problems import problem_of
from geospclust.solvers.borders import codes
from geospclust.solvers.borders.moves import descent
from geospclust.solvers.borders.sample import Sample
from geospclust.solvers.borders.search import Search
from geospclust.solvers.latent.evidence import Fit, Linearised, settled
from geospclust.solvers.latent.innovations import Innovations, Noise, Roughness, first_roughness
from geospclust.solvers.latent.places import RANGES, Places
from geospclust.spatial import links
from tests.helpers import fit, halves


def sample_of(rows, **arguments):
    return Sample(problem_of(fit(rows, 1, fit_arguments=arguments)._findings.result, False)[0])


@pytest.fixture(scope="module")
def sample():
    return sample_of(halves(900)[0])


def gaussian(weight):
    return Noise(0 * weight, 1 / weight)


@pytest.mark.parametrize("orders", [1, 3])
@pytest.mark.parametrize("repeats", [1, 3, 5])
def test_with_every_earlier_place_the_innovations_give_the_exact_likelihood(repeats, orders):
    rng = np.random.default_rng(200)
    points, site = rng.uniform(size=(12, 2)), np.arange(12).repeat(repeats)
    weight, known = rng.uniform(0.5, 2, (2, len(site)))
    values, terms = rng.normal(size=len(site)), rng.normal(size=(len(site), 2))
    own_slopes = np.array([0.7, 0.2])
    roughness = Roughness(
        np.array([0.5, 2, 0, 0.2, 0.3]), own_slopes, 0.0, np.zeros((2, 12)), np.zeros(2)
    )
    places = Places(points, site, terms, 0, orders, rng)
    found = Innovations(places, roughness, Noise(known, 1 / weight, tails=1e9))

    apart = cdist(points, points)
    spacing = np.median(np.sort(apart)[:, 1])
    short, long = (np.exp(-apart / spacing / reach) for reach in RANGES)
    noise, same = known + 0.3 / weight, site[:, None] == site
    covariance = (0.5 * short + 2 * long + 0.2 * np.eye(12))[site][:, site] + np.diag(noise)
    if repeats > 3:  # a place then has its own slopes, about its rows' weighted mean
        centred = terms - (same / noise) @ terms / (same / noise).sum(axis=1, keepdims=True)
        covariance += same * (centred * own_slopes @ centred.T)
    exact = stats.multivariate_normal(cov=covariance).logpdf(values)
    assert found.log_density(values) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("orders", [1, 4])
@pytest.mark.parametrize("repeats", [1, 3])
def test_the_gram_matrix_is_that_of_the_innovations(repeats, orders):
    rng = np.random.default_rng(200)
    points, site = rng.uniform(size=(2100, 2)), np.arange(2100).repeat(repeats)
    columns, noise = rng.normal(size=(len(site), 5)), gaussian(np.ones(len(site)))
    places = Places(points, site, np.zeros((len(site), 0)), 0, orders, rng)
    residual = columns[:, 0] + np.sin(20 * points[site, 0])
    innovations = Innovations(places, first_roughness(places, residual, noise, 1.0), noise)
    scale = rng.uniform(size=len(innovations(residual)))
    whole = scale[:, None] * innovations(columns)
    np.testing.assert_allclose(innovations.gram(columns, scale), whole.T @ whole, atol=1e-8)


def learned_from(places, values):
    noise = gaussian(np.ones(len(values)))
    roughness = first_roughness(places, values, noise, 1.0)
    for _ in range(5):
        roughness = Innovations(places, roughness, noise).improved(values)
    return roughness


def test_the_rough_fields_variance_and_the_noise_are_learned():
    rng = np.random.default_rng(200)
    points, site = rng.uniform(size=(1000, 2)), np.arange(1000).repeat(2)
    field = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.15)) @ rng.normal(size=1000)
    places = Places(points, site, np.zeros((2000, 0)), 0, 1, rng)
    noise = 0.5 * rng.standard_t(6, 2000)
    rough, plain = (learned_from(places, v).variances for v in (field[site] + noise, noise))
    assert rough[-1] == pytest.approx(0.25, rel=0.25) == plain[-1]
    assert rough[:2].sum() > 0.4 > 0.02 > plain[:2].sum()


def test_the_variance_of_each_places_own_slopes_is_learned():
    rng = np.random.default_rng(200)
    points, site = rng.uniform(size=(300, 2)), np.arange(300).repeat(10)
    terms = rng.normal(size=(3000, 2))
    values = 0.5 * rng.normal(size=300)[site] * terms[:, 0] + 0.5 * rng.normal(size=3000)
    own_slopes = learned_from(Places(points, site, terms, 2, 1, rng), values).own_slopes
    assert own_slopes[0] == pytest.approx(0.25, rel=0.3) and own_slopes[1] < 0.01


def test_a_noisy_district_raises_the_local_scale_and_a_border_hardly_does():
    rng = np.random.default_rng(200)
    points = rng.uniform(size=(1500, 2))
    places = Places(points, np.arange(1500), np.zeros((1500, 0)), 0, 1, rng)
    east, noise = points[:, 0] > 0.5, rng.normal(size=1500)
    noisy = learned_from(places, noise * np.where(east, 3, 1))
    scale = 1 + noisy.local @ noisy.sizes
    assert scale[east].mean() > 2 * scale[~east].mean()
    stepped = learned_from(places, noise + 4 * east)
    scale = 1 + stepped.local @ stepped.sizes
    assert scale[np.abs(points[:, 0] - 0.5) < 0.03].mean() < 1.3


def test_the_descent_gives_the_gain_that_a_fresh_fit_does(sample):
    model = Linearised(sample, settled(sample, Fit.initial(sample), 3))
    start = links.ward_cells(sample.links, sample.points, np.ones(sample.parts), 20)
    prices, fill = np.full(sample.links.shape[1], 0.5), np.full((1, sample.parts), 0.1)
    for stage in descent(model, start, 2, prices, fill):
        first = next(descent(model, stage.labels, 2, prices, fill))
        assert first.gain == pytest.approx(stage.gain)
        np.testing.assert_allclose(model.with_regions(stage.labels, 2).effects, stage.effects, 1e-5)
    assert len(stage.effects) == 2


def patch_round(sample, place):
    """Labels that set the 30 places nearest to this one apart."""
    distance = cdist(sample.points[[place]], sample.points)[0]
    return (distance < np.sort(distance)[30]).astype(int)


def test_a_patch_taken_at_random_gains_nothing_where_one_term_outweighs_the_rest():
    sales = gsc.datasets.load_ames()
    search = Search(sample_of(sales.assign(y=np.log(sales.pop("price")))))
    for place in (0, 100, 200):
        start = search.one_region.with_regions(patch_round(search.sample, place), search.terms)
        assert settled(search.sample, start, 8).evidence < search.null.evidence + 5


def test_a_partition_does_not_win_because_one_region_has_stopped_at_poor_variances(sample):
    search = Search(sample)
    start = search.one_region.with_regions(patch_round(sample, 0), 1)
    poor = replace(search.null, shared=np.full_like(search.null.shared, 100))
    lost = search.one_region.shared.evidence - Linearised(sample, poor).shared.evidence
    search.null = replace(poor, evidence=poor.evidence - float(lost))
    assert lost > 100 and search._scored(start).score < 0


def test_the_chances_of_all_partitions_add_up_to_no_more_than_one():
    """Kraft's inequality, which is what stops a search from fooling the score."""
    small = sample_of(halves(40)[0])
    small.points = small.points[::4]
    small.triangles, small.site = links.triangulated(small.points), np.arange(10)
    small.links, small.outer = links.links_of(small.triangles, 10), links.outermost(small.triangles)
    small.part = small.site
    every = [np.array([0, *v]) for v in itertools.product((0, 1), repeat=9)][1:]
    total = sum(np.exp(-codes.border_cost(small, labels)[0]) for labels in every)
    assert 0.05 < total < 1


def test_a_straight_border_is_cheaper_by_the_link_than_a_ragged_one(sample):
    east = sample.points[:, 0]
    ragged = east + 0.1 * np.random.default_rng(200).normal(size=len(east)) > 0
    ragged = np.isin(piece := links.pieces(sample.links, ragged), np.bincount(piece).argmax())
    straight, winding = (
        codes.link_prices(sample, v)[v[sample.links[0]] != v[sample.links[1]]].mean()
        for v in ((east > 0).astype(int), ragged.astype(int))
    )
    assert straight < 0.45 < 0.5 < winding


def test_units_can_be_named_one_by_one():
    rows = halves(900)[0]
    x, y = (rows.get_coordinates().to_numpy() // 2500 % 4).T
    sample = sample_of(rows, units=(4 * x + y).astype(int))
    chequers = (np.arange(16) // 4 + np.arange(16)) % 2
    assert codes.border_cost(sample, chequers)[0] <= 15 * np.log(2) + 1e-9


def test_a_planted_step_costs_the_fit_without_it_evidence(sample):
    null = settled(sample, Fit.initial(sample), 6)
    step = 3.0 * (sample.points[sample.site, 1] > 0)
    planted = settled(sample.with_step(step), replace(null, evidence=-np.inf), 6)
    assert planted.evidence < null.evidence - 30
