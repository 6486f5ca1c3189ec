import numpy as np

from closure.pressure.examples import FIELDS


def test_the_papers_example_is_observed_as_published():
    data = FIELDS["paper"].observe()
    x, y = data.divergence.points.T
    by_hand = [
        0.5 * np.cos(x) * np.cos(y) + 0.2 * np.cos(x + y),
        0.2 * np.cos(x + y) + 0.3 * np.exp(-0.1 * y) * np.cos(x) * (np.cos(y) - 0.1 * np.sin(y)),
    ]
    np.testing.assert_allclose(data.divergence.values[0], by_hand, atol=1e-14)
    assert [len(axis) for axis in data.divergence.axes] == [30, 30]
    assert 0 < x.min() < x.max() < 2 * np.pi
    assert len(data.pressure.points) == 4 * 30


def test_the_airy_stress_changes_the_field_and_none_of_the_data():
    plain, stressed = FIELDS["paper"].observe(), FIELDS["airy"].observe()
    np.testing.assert_allclose(stressed.divergence.values, plain.divergence.values, atol=1e-14)
    np.testing.assert_array_equal(stressed.pressure.values, plain.pressure.values)
    centre = np.array([[np.pi, np.pi]])
    difference = FIELDS["airy"](centre) - FIELDS["paper"](centre)
    np.testing.assert_allclose(difference[:, 0], [-0.3, 0, -0.3])
