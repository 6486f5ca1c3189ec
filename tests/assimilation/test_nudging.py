from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from closure.assimilation.fronts import has_front, is_band_limited, soften_fronts
from closure.assimilation.nudged_system import NudgedSystem
from closure.assimilation.nudging import nudge
from closure.errors import InputError
from closure.flows.equations.euler import Euler
from closure.flows.equations.scalar import Burgers, Scalar
from closure.numerics.grid import Axis, coordinates
from closure.numerics.norms import relative_l1
from closure.numerics.stepping import per_run, ssprk3_step
from closure.observations.interpolants import Fourier, GaussianKernel, Spline
from closure.observations.records import SensorRecord
from closure.observations.sensors import Sensors

StabilisedSystem = partial(NudgedSystem, damping=1.0)


def manufactured(t, *x):
    """A travelling wave, and the force under which it solves Burgers' equation."""
    phase = 2 * np.pi * sum(x) - 3 * t
    u = 1 + 0.3 * np.sin(phase)
    return u, 0.3 * np.cos(phase) * (2 * np.pi * len(x) * u - 3)


def record_of(grid, count=24, jitter=0.0, end=1.0, field=lambda *a: manufactured(*a)[0]):
    rng = np.random.default_rng(0)
    sensors = tuple(Sensors(count, jitter=jitter).place(axis, rng) for axis in grid)
    times = np.linspace(0, 1, 61) ** 1.2 * end
    return SensorRecord(
        times, sensors, field(*np.meshgrid(times, *sensors, indexing="ij"))[None, :, None]
    )


def exact(grid, t):
    return manufactured(t, *(x.numpy() for x in coordinates(grid)))


@pytest.mark.parametrize(
    ("periodic", "interpolant", "jitter", "tolerance"),
    [
        ((True,), Fourier(), 0.0, 1e-4),
        ((True,), Spline(5), 0.3, 1e-4),
        ((False,), Spline(5), 0.3, 1e-3),
        ((True, False), Spline(5), 0.2, 2e-3),
        ((False, True), Spline(5), 0.2, 2e-3),
    ],
)
def test_a_manufactured_force_is_recovered(periodic, interpolant, jitter, tolerance):
    grid = tuple(Axis(0, 1, 100 if len(periodic) == 1 else 50, wraps) for wraps in periodic)
    record = record_of(grid, jitter=jitter)
    found = nudge(Burgers(), grid, record, [0, 0.21], interpolant=interpolant, mu=5)
    state, force = exact(grid, 0.21)
    assert relative_l1(found.force[0, -1, 0].numpy(), force) < tolerance
    assert relative_l1(found.analysis[0, -1, 0].numpy(), state) < tolerance / 10


@pytest.mark.parametrize("periodic", [True, False])
def test_with_the_kernel_the_force_converges_at_second_order(periodic):
    errors = []
    for count in (24, 48):
        grid = (Axis(0, 1, 4 * count, periodic),)
        record = record_of(grid, count)
        found = nudge(Burgers(), grid, record, [0, 0.2], interpolant=GaussianKernel(), mu=5)
        errors.append(relative_l1(found.force[0, -1, 0].numpy(), exact(grid, 0.2)[1]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("mu", [2.0, 6.0])
@pytest.mark.parametrize(("stabilised", "interpolant"), [(True, Spline(5)), (False, Fourier())])
def test_a_cold_start_decays_at_the_rate_mu(stabilised, interpolant, mu):
    grid, times = (Axis(0, 1, 48),), np.linspace(0, 1, 6)
    found = nudge(
        Burgers() if stabilised else Scalar(growth=0),
        grid,
        record_of(grid),
        times,
        interpolant=interpolant,
        mu=mu,
        initial=torch.zeros(1, 1, 48),
        stabilised=stabilised,
    )
    errors = [
        relative_l1(v[0].numpy(), exact(grid, t)[0])
        for v, t in zip(found.state[0], times, strict=True)
    ]
    assert -np.polyfit(times, np.log(errors), 1)[0] == pytest.approx(mu, rel=0.01)


def test_a_large_mu_shortens_the_step():
    grid = (Axis(0, 1, 48),)
    found = nudge(
        Burgers(),
        grid,
        record_of(grid),
        [0, 0.02],
        interpolant=Spline(5),
        mu=3000,
        initial=torch.zeros(1, 1, 48),
    )
    assert relative_l1(found.state[0, -1, 0].numpy(), exact(grid, 0.02)[0]) < 1e-4


def growth(kind, law, grid, sensors, interpolant, speed):
    """The fastest growth rate about a uniform V of that speed, when every reading is 1."""
    size = len(law.components)
    record = SensorRecord(np.arange(8.0), (sensors,), np.ones((1, 8, size, len(sensors))))
    system = kind(law, grid, record, interpolant, 1.0)
    v = torch.ones(1, size, grid[0].cells, dtype=torch.float64)
    v[:, -1] = speed
    jacobian = torch.func.jacrev(lambda v: system.tendency(v, per_run(v, 1.0)))(v)
    return torch.linalg.eigvals(jacobian.reshape(v.numel(), -1)).real.max()


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("law", [Burgers(), Euler()])
def test_splines_grow_in_the_papers_system_only_while_v_is_slower_than_the_readings(law):
    setting = (law, (Axis(0, 1, 40),), np.arange(10) / 10, Spline(3))
    assert growth(NudgedSystem, *setting, 0.5) > 10
    assert growth(NudgedSystem, *setting, 1.0) < 0
    assert growth(StabilisedSystem, *setting, 0.5) == pytest.approx(-1.0)


@pytest.mark.parametrize("cells_per_sensor", [2, 8])
@pytest.mark.parametrize(
    ("kind", "interpolant"),
    [
        (NudgedSystem, GaussianKernel()),
        (NudgedSystem, GaussianKernel(ghosts="neumann")),
        (StabilisedSystem, GaussianKernel()),
        (StabilisedSystem, Spline(5)),
    ],
)
def test_walls_feed_no_growing_mode(kind, interpolant, cells_per_sensor):
    grid = (Axis(0, 1, 12 * cells_per_sensor, periodic=False),)
    assert growth(kind, Burgers(), grid, np.linspace(0, 1, 12), interpolant, 1.0) < 0


def test_a_run_does_not_depend_on_its_batch():
    grid = (Axis(0, 1, 48),)
    alone = record_of(grid, jitter=0.2)
    batch = replace(alone, values=np.concatenate([alone.values * k for k in (1, 3, np.nan)]))
    first, second = (
        nudge(Burgers(), grid, record, [0, 0.1], interpolant=Spline(3), mu=5).force
        for record in (alone, batch)
    )
    torch.testing.assert_close(second[0], first[0], rtol=0, atol=1e-12)
    assert second[2].isnan().all()


def test_times_beyond_the_readings_are_refused():
    grid = (Axis(0, 1, 48),)
    with pytest.raises(InputError, match="readings cover"):
        nudge(Burgers(), grid, record_of(grid), [0, 2], interpolant=Spline(3), mu=5)


@pytest.mark.parametrize("kind", [NudgedSystem, StabilisedSystem])
@pytest.mark.parametrize("periodic", [(True,), (False, True)])
def test_a_step_keeps_to_its_device_and_never_reads_a_value(kind, periodic):
    grid = tuple(Axis(0, 1, 12, wraps) for wraps in periodic)
    record = record_of(grid, count=8, jitter=0.2)
    record = replace(record, values=record.values.repeat(len(grid) + 1, axis=2))
    system = kind(Euler(len(grid), 1.0), grid, record, Spline(3), 5.0, device="meta")
    # Meta tensors hold no values to read, and fake ones refuse to mix devices.
    with FakeTensorMode(allow_non_fake_inputs=True):
        v = torch.ones(1, len(grid) + 1, *[12] * len(grid), dtype=torch.float64, device="meta")
        stepped = ssprk3_step(system.tendency, v, per_run(v, 0.0), 1 / system.step_rate(v))
    assert (stepped.device.type, stepped.shape, stepped.dtype) == ("meta", v.shape, torch.float64)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_a_gpu_gives_the_cpus_result():
    grid = (Axis(0, 1, 48),)
    cpu, gpu = (
        nudge(Burgers(), grid, record_of(grid), [0, 0.1], interpolant=Spline(3), mu=5, device=name)
        for name in ("cpu", "cuda")
    )
    torch.testing.assert_close(gpu.force.cpu(), cpu.force, rtol=0, atol=1e-10)


def test_readings_are_told_apart_by_their_smoothness():
    grid = (Axis(0, 1, 100),)
    smooth = record_of(grid)
    steep = record_of(grid, field=lambda t, x: np.tanh(2 * np.sin(2 * np.pi * (x - t))))
    jump = record_of(grid, field=lambda t, x: np.sign(np.sin(2 * np.pi * (x - t))))
    assert [has_front(record) for record in (smooth, steep, jump)] == [False, False, True]
    assert [is_band_limited(record, grid) for record in (smooth, steep)] == [True, False]


def test_softening_widens_a_moving_front_to_the_sensor_spacing():
    times, x = np.linspace(0, 1, 401), np.arange(40) / 40
    values = np.sign(np.sin(2 * np.pi * (x - times[:, None] + 1e-3)))[None, :, None]
    softened = soften_fronts(SensorRecord(times, (x,), values), (Axis(0, 1, 100),))
    steepest = np.abs(np.diff(softened.values[0, 50:-50], axis=0)).max() / times[1]
    assert steepest == pytest.approx(2 / (np.sqrt(2 * np.pi) * np.hypot(0.5, 0.7) / 40), rel=0.1)


def test_a_front_blurs_nothing_far_from_it_and_a_resolved_one_nothing_at_all():
    times, x = np.linspace(0, 0.2, 81), np.linspace(0, 1, 81)
    grid, behind = (Axis(0, 1, 160, periodic=False),), 0.2 + times[:, None] - x
    resolved = SensorRecord(times, (x,), np.tanh(behind / x[1])[None, :, None])
    assert not has_front(resolved)

    values = (np.sign(behind) + 0.1 * np.sin(30 * x))[None, :, None]
    change = np.abs(soften_fronts(SensorRecord(times, (x,), values), grid).values - values)[0, :, 0]
    assert change[np.abs(behind) < 0.01].max() > 0.5
    assert change[np.abs(behind) > 0.25].max() == 0
