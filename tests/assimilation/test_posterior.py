import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from closure.assimilation.posterior import Linearisation, Posterior, most_evident


def linearised(design, readings, point):
    parts = point, design.T @ design, design.T @ (readings - design @ point)
    return Linearisation(*(torch.tensor(a)[None] for a in parts), torch.arange(len(point)))


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_and_its_evidence_are_the_textbook_ones(seed):
    rng = np.random.default_rng(seed)
    design, readings = rng.standard_normal((12, 5)), rng.standard_normal(12)
    problem, evidence, exact = linearised(design, readings, rng.standard_normal(5)), [], []
    for variance in rng.uniform(0.1, 3, (2, 5)):
        posterior = Posterior.of(problem, torch.tensor(variance)[None])
        covariance = np.linalg.inv(design.T @ design + np.diag(1 / variance))
        mean = (problem.point + posterior.step)[0]
        np.testing.assert_allclose(mean, covariance @ design.T @ readings, atol=1e-10)
        draws = posterior.deviations(torch.eye(5).double())[:, 0]
        np.testing.assert_allclose(draws.T @ draws, covariance, atol=1e-10)
        evidence.append([posterior.evidence.item(), posterior.contributions(problem).sum().item()])
        exact.append(
            multivariate_normal(cov=np.eye(12) + design * variance @ design.T).logpdf(readings)
        )
    np.testing.assert_allclose(np.diff(evidence, axis=0), np.diff(exact)[0], atol=1e-9)


def test_the_evidence_finds_the_sizes_of_groups():
    rng, sizes = np.random.default_rng(0), np.array([4.0, 0.04])
    design = rng.standard_normal((600, 200))
    readings = design @ rng.normal(0, sizes.repeat(100) ** 0.5) + rng.standard_normal(600)
    members, ones = torch.eye(2).double().repeat_interleave(100, 0), torch.ones(1, 200).double()
    problem = linearised(design, readings, np.zeros(200))
    np.testing.assert_allclose(
        most_evident(problem, ones, members, ones[:, :2], 100)[1][0], sizes, rtol=0.3
    )
