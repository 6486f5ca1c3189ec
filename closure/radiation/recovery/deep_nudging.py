"""Nudges the whole hierarchy, as discrete ordinates on the WENO5 solver:

    ∂t f + v ∂x f = collisions + S + μ Σ_l (2l + 1) P_l(v) I_h (readings of m_l − m_l),

summed over the observed moments. No reading is differentiated. Nudging cannot mend directions
that no sensor sees, so it takes its start, its medium and its calibration from the smoother.
"""

import math

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor

from closure.assimilation.recovered import Options, is_even, spreading
from closure.numerics.grid import Axis
from closure.numerics.solver import Discretisation
from closure.numerics.stepping import march
from closure.observations.interpolants import waves
from closure.observations.operators import Lift, Sampler
from closure.observations.records import SensorRecord
from closure.observations.signal import Signal
from closure.radiation.kinetic.ordinates import DiscreteOrdinates, OrdinateSolution, quadrature
from closure.radiation.kinetic.walls import Inflow, Mirror, Wall
from closure.radiation.recovery.smoother.model import TransferFit
from closure.radiation.recovery.smoother.slab_response import SlabResponse

# The step is built for a multiple of this many bands, so that few steps need compiling.
_BAND_STEP = 6
# Walls need this many, for their fronts to merge.
_MOST_ORDINATES = 128


class NudgedOrdinates:
    """The equation above, for `march`.

    Its I_h omits the shorter waves, in which the readings show noise alone. Each run keeps its own
    number of bands.
    """

    def __init__(self, fit: TransferFit, options: Options) -> None:
        bands = _BAND_STEP * (int(fit.top.max()) // _BAND_STEP + 1)
        axis, tensor, device = options.axis, fit.response.tensor, fit.amplitudes.device
        self.v, weights, self.model = _transport(fit, options, bands)
        record, self.mu = _record(fit), options.mu
        self.signal = Signal(record, 3 if is_even(np.diff(record.times)) else 1, device)
        self.sample = Sampler((axis,), record.positions, device)

        polynomials = legvander(self.v, len(fit.response.hierarchy.names) - 1).T
        self.to_moments, observed = tensor(polynomials * weights), record.values.shape[2]
        self.to_observed = self.to_moments[:observed, :, None].unbind()
        pulls = self.mu * (2 * np.arange(observed)[:, None] + 1) * polynomials[:observed]
        self.to_ordinates = tensor(pulls[..., None]).unbind()

        index = np.arange(min(2 * bands + 1, axis.cells - 1))
        cosines = np.cos(np.outer(index, axis.points - axis.lower) * np.pi / axis.length)
        modes = waves(axis, axis.points, len(index)) if axis.periodic else cosines
        modes /= np.linalg.norm(modes, axis=1, keepdims=True)
        lift = spreading(axis, record.positions[0], axis.points, options.interpolant)
        self.analysis, self.synthesis = Lift(tensor(modes @ lift)), Lift(tensor(modes.T))
        top = fit.top + torch.where(fit.explains, 1, _BAND_STEP)
        self.kept = (tensor((index + 1) // 2) <= top[:, None, None]).to(top)

    def tendency(self, f: Tensor, t: Tensor) -> Tensor:
        moments = torch.stack([(row * f).sum(1) for row in self.to_observed], 1)
        misfit = self.signal.at(t)[0] - self.sample(moments)
        pull = self.synthesis(self.kept * self.analysis(misfit, -1), -1)
        total = self.model.tendency(f, t)
        for k, row in enumerate(self.to_ordinates):
            total = total + row * pull[:, k, None]
        return total

    def step_rate(self, f: Tensor) -> Tensor:
        return self.model.step_rate(f) + self.mu


def nudged_fields(fit: TransferFit, options: Options) -> Tensor:
    """Moments and then gradients, (run, time, 2 × moment, point); NaN if a run diverged."""
    system, response = NudgedOrdinates(fit, options), fit.response
    start = response.start(fit.amplitudes, system.v, options.axis.points)
    marched = np.union1d(fit.channels.times[0], options.times)
    states = march(
        system, start, marched, compiled=options.compiled and not response.hierarchy.source
    )
    on_grid = torch.stack([system.to_moments @ f for f in states][-len(options.times) :], 1)
    cardinal = OrdinateSolution(options.axis, np.eye(options.axis.cells), None)
    samplings = cardinal.moments(options.points), cardinal.gradients(options.points)
    return torch.cat([on_grid @ response.tensor(sampling) for sampling in samplings], 2)


def _transport(
    fit: TransferFit, options: Options, bands: int
) -> tuple[np.ndarray, np.ndarray, Discretisation]:
    """Ordinates and weights that resolve so many `bands`, and the equation without its pull."""
    response, axis = fit.response, options.axis
    hierarchy, tensor = response.hierarchy, response.tensor
    # Gauss's rule needs half as many ordinates as the radians that a wave travels.
    flight = response.waves.duration + response.medium.age
    needed = np.pi * bands / axis.length * flight + len(hierarchy.names)
    walled = isinstance(response, SlabResponse) and not axis.periodic
    ordinates = _MOST_ORDINATES if walled else min(8 * math.ceil(needed / 8), _MOST_ORDINATES)
    v, weights = quadrature(ordinates, half_range=walled)
    asymmetries = response.medium.values[:, -1].tolist()
    sigma_s, sigma_a = response.medium.at(axis.points)[:, :, None]
    law = DiscreteOrdinates(v, weights, sigma_s, sigma_a, asymmetries)
    if hierarchy.source:
        law.emission = lambda t: tensor(hierarchy.source_at(axis.points, float(t)))
    walls = None if axis.periodic else law.ends(_walls(fit, v, axis))
    return v, weights, Discretisation(law, (axis,), [walls], options.cfl, fit.amplitudes.device)


def _record(fit: TransferFit) -> SensorRecord:
    """What perfect sensors of the observed moments would read: the fit, plus its residuals."""
    channels, count = fit.channels, fit.response.hierarchy.observed
    own = slice(np.searchsorted(channels.field, count))
    sensors, index = np.unique(channels.x[own], return_inverse=True)
    values = fit.model.fields(fit.unknowns, channels.times, sensors)[:, :, :count]
    values[:, :, channels.field[own], index] += (fit.residuals / (1 + fit.faults[:, :1]))[..., own]
    return SensorRecord(channels.times, (sensors,), values.cpu().numpy())


def _walls(fit: TransferFit, v: np.ndarray, axis: Axis) -> tuple[Wall, Wall]:
    """Mirrors, or the inflow that the smoother knows or has found."""
    response = fit.response
    frames = response.channels.times
    times = np.linspace(frames[0], frames[-1], math.ceil(np.ptp(frames) / axis.spacing) + 4)
    entering = response.inflow(fit.amplitudes, v, times)[..., None].cpu().numpy()
    signal = Signal(SensorRecord(times, (np.zeros(1),), entering), 3, fit.amplitudes.device)
    inflow = Inflow(lambda _, t: signal.at(t)[0])
    lower, upper = (Mirror() if end == "reflecting" else inflow for end in response.hierarchy.ends)
    return lower, upper
