import math

import pytest
import torch
from scipy import stats

from botorch_extreme.core.axis import Axis
from botorch_extreme.core.density import SoftHistogram


def sample(seed, *shape):
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(*shape, generator=generator, dtype=torch.double).clamp(-3, 3)
    weights = torch.rand(shape[-1], generator=generator, dtype=torch.double)
    return values, weights / weights.sum()


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_kernel_density_and_keeps_mass_mean_and_variance(seed):
    values, weights = sample(seed, 2, 3, 200)
    histogram = SoftHistogram(-3, 3, 0.05 * (1 + seed))
    density, grid = histogram(values, weights), histogram.grid(values)
    kernels = stats.norm.pdf(grid[:, None], values[..., None, :], histogram.bandwidth)
    assert density.numpy() == pytest.approx(kernels @ weights.numpy(), abs=2e-3)
    mass = density * histogram.step
    assert torch.allclose(mass.sum(-1), torch.ones(2, 3).double())
    assert torch.allclose(mass @ grid, values @ weights)
    assert torch.allclose(mass @ grid**2, values**2 @ weights + histogram.bandwidth**2)


def test_the_gradient_matches_finite_differences_even_on_a_bin_edge():
    histogram = SoftHistogram(-3, 3, 0.3)
    values, weights = sample(0, 6)
    values[0] = -3 + 20.5 * histogram.step
    inputs = values.requires_grad_(), weights.requires_grad_()
    assert torch.autograd.gradcheck(histogram, inputs)


def test_a_tiny_weight_keeps_its_digits():
    histogram = SoftHistogram(0, 10, 0.1)
    density = histogram(torch.tensor([0.0, 10.0]).double(), torch.tensor([1, 1e-30]).double())
    far = density[histogram.grid(density) > 5].sum() * histogram.step
    assert float(far) == pytest.approx(1e-30, rel=1e-6, abs=0)


def test_the_axis_gives_the_physical_density_of_a_long_tail():
    z = torch.linspace(-6, 6, 40001, dtype=torch.double)
    weights, y = torch.softmax(-0.5 * z**2, 0), z.exp()
    axis = Axis(y, y, y, weights, None)
    density = axis.density(y, weights)
    assert float(axis.integrate(density)) == pytest.approx(1)
    levels = torch.tensor([5.0, 20.0, 100.0]).double()
    std = math.sqrt(math.e * (math.e - 1))
    expected = stats.lognorm(1).pdf(levels) * std
    assert axis.read(density, levels).numpy() == pytest.approx(expected, rel=0.03)
