"""The evidence stands when a row is left out or the draws change, and says how well."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import geospclust as gsc
from benchmarks import firmness
from geospclust import runtime
from geospclust.pipeline.problems import problem_of
from geospclust.solvers.borders import draws, search
from geospclust.solvers.borders.codes import prior_odds
from geospclust.solvers.borders.firmness import Evidence
from tests.helpers import fit, halves, real_file

pytestmark = pytest.mark.filterwarnings("ignore::geospclust.GeospclustWarning")


@pytest.fixture
def made(monkeypatch):
    """The number of each draw that is searched."""
    numbers, sample_of = [], draws.sample_of

    def counted(problem, rows, draw, steady):
        numbers.append(draw)
        return sample_of(problem, rows, draw, steady)

    monkeypatch.setattr(draws, "sample_of", counted)
    return numbers


@pytest.fixture
def faint():
    rows, east = halves(300, 200)
    noise = np.random.default_rng(200).normal(size=300)
    return rows.assign(y=rows["a"] + 2.5 * east + 0.7 * noise)


def test_a_plain_answer_takes_one_draw(rows, made):
    verdict = fit(rows, "auto").verdict_
    assert made == [0] and 0 < verdict.evidence_se < verdict.evidence / 10


@pytest.mark.slow
def test_a_border_near_zero_is_searched_again_and_is_unclear(faint, made, monkeypatch, tmp_path):
    with monkeypatch.context() as patched:
        patched.setattr(Evidence, "is_firm", False)
        evidence = fit(faint, "auto").verdict_.evidence
    monkeypatch.setattr(search, "prior_odds", lambda *given: prior_odds(*given) + evidence)
    made.clear()
    model = fit(faint, "auto")
    verdict = model.verdict_
    assert len(made) > 1 and abs(verdict.evidence) < 5 and verdict.evidence_se < 2.5
    assert (verdict.kind, model.n_regions_) == ("unclear", 1)
    model.save(tmp_path / "m.gsc")
    assert gsc.load(tmp_path / "m.gsc").verdict_ == verdict


def test_a_positive_evidence_that_could_cross_zero_draws_no_border(rows):
    problem = problem_of(fit(rows, 1)._findings.result)[0]
    found = draws.find_borders(problem, [range(1, 4)], gsc.EM())
    for error, count in ((3.9, 2), (4.1, 1)):
        close = replace(found, pooled=Evidence(8.0, error))
        assert close.winner.fit.count == count
        assert (close.outcome().candidate is not None) == (count == 1)


@pytest.mark.slow
def test_the_standard_error_says_how_far_other_draws_move_the_evidence(faint, monkeypatch):
    verdicts = []
    for streams in range(200, 210):
        monkeypatch.setattr(runtime, "_STREAMS", streams)
        verdicts.append(fit(faint, "auto").verdict_)
    spread = np.std([verdict.evidence for verdict in verdicts], ddof=1)
    assert 0.15 < spread / np.mean([verdict.evidence_se for verdict in verdicts]) < 2


@pytest.mark.parametrize("data", ["Italy", "Ames", "Rain", "Baltimore"])
def test_one_row_less_and_other_draws_find_no_border_in_a_smooth_real_map(data):
    real_file("italy.parquet")
    found = pd.DataFrame([firmness.disturbed(data, seed) for seed in range(200, 203)])
    assert (found["kind"] != "borders").all()
    if data in ("Italy", "Ames"):  # the others have weak candidates, not always found
        assert np.ptp(found["evidence"]) < 5


def test_one_row_less_and_other_draws_give_much_the_same_medicaid_map():
    real_file("medicaid.parquet")
    found = pd.DataFrame([firmness.disturbed("Medicaid 2014", seed) for seed in (200, 201)])
    assert (found["evidence"] > 100).all() and firmness.agreement(found["labels"]) > 0.75
