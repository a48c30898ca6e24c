"""The panels of the coverage study: 50 entities each, with the truth attached."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from fcqr.datasets import simulate

ENTITIES = 50


@dataclass(frozen=True)
class Design:
    """A variation on the paper's design 1, and how it is fitted.

    ``shared`` is the share of the variance of errors and regressors that a shock common to
    all entities makes up, and ``rho`` is their autocorrelation. ``variants`` holds the
    (cov_type, bias) pairs to fit. ``joint`` adds bands, averages and the constancy test.
    """

    name: str
    periods: int = 50
    q: float = 0.5
    errors: str = "normal"
    model: str = "quantile"
    heteroskedastic: bool = False
    scale_on_gap: bool = False
    shared: float = 0.0
    rho: float = 0.0
    flat: bool = False
    known_groups: bool = False
    variants: tuple = (("robust", "quadratic"),)
    joint: bool = False


def _with(*cov_types):
    return tuple((cov_type, "quadratic") for cov_type in cov_types)


_JOINT = [(50, "normal", 0.5), (50, "t5", 0.25), (100, "normal", 0.75)]
PAPER = [
    Design(f"T={t}, {errors}, q={q}", t, q, errors, joint=(t, errors, q) in _JOINT)
    for t in (50, 100)
    for errors in ("normal", "t5")
    for q in (0.25, 0.5, 0.75)
]
OTHERS = [
    Design("heteroskedastic, q=0.5", heteroskedastic=True),
    Design("heteroskedastic, q=0.75", q=0.75, heteroskedastic=True, joint=True),
    Design("scale on x1 - x2, q=0.5", scale_on_gap=True),
    Design("mean model", model="mean", joint=True),
    Design("linear model", model="linear", joint=True),
    Design("flat curves", flat=True, known_groups=True, joint=True),
    Design("common shocks", shared=0.5, known_groups=True, variants=_with("robust", "clustered")),
    Design(
        "autocorrelation",
        periods=100,
        rho=0.6,
        known_groups=True,
        variants=_with("robust", "driscoll-kraay"),
    ),
    Design(
        "autocorrelated common shocks",
        rho=0.6,
        shared=0.5,
        known_groups=True,
        variants=_with("robust", "driscoll-kraay"),
    ),
    Design(
        "other options",
        known_groups=True,
        variants=(
            ("paper", "quadratic"),
            ("robust", "jackknife"),
            ("robust", "undersmooth"),
            ("robust", "none"),
        ),
    ),
]
DESIGNS = PAPER + OTHERS


def draw(design, rng):
    """A `SimulatedPanel` whose ``coef`` gives the true curves at the design's quantile."""
    sample = simulate(
        1, n_entities=ENTITIES, n_periods=design.periods, errors=design.errors, seed=rng
    )
    if design in PAPER:
        return sample
    if design.known_groups and not design.flat:
        # One group of 50, with the steepest curves: dependence matters most in a large group.
        sample = replace(sample, groups=sample.groups * 0 + 2)
    data, shape = sample.data, (ENTITIES, design.periods)
    group = data.entity.map(sample.groups).to_numpy()
    z = (data.time.to_numpy() - 0.5) / design.periods if design.rho else data.z.to_numpy()
    first, second, errors = (_series(design, rng, shape) for _ in range(3))
    x = np.column_stack([first, (first + np.sqrt(3) * second) / 2])
    coef, at = sample.coef, z
    if design.flat:
        coef = _flat
    if design.model == "linear":
        # Positive regressors keep the response increasing in the level.
        x, coef, at = np.abs(x), _by_level, rng.uniform(size=len(z))
        errors = ndtri(at)
    if design.heteroskedastic:
        # The scale is linear in a positive regressor, so every quantile follows the model.
        x[:, 0] = np.exp(x[:, 0] / 2) / 0.6
        entity_scale = np.repeat(np.exp(0.3 * rng.standard_normal(ENTITIES)), design.periods)
        errors = errors * (0.5 + z) * (0.3 * entity_scale + 0.4 * x[:, 0])
    if design.scale_on_gap:
        # Neither regressor alone shows this scale. Only the median follows the model.
        errors = errors * (0.4 + 0.8 * np.abs(x[:, 0] - x[:, 1]))

    slopes = np.empty_like(x)
    for label in np.unique(group):
        slopes[group == label] = coef(label, at[group == label])
    effects = np.repeat(rng.standard_normal(ENTITIES), design.periods)
    y = (x * slopes).sum(axis=1) + effects + errors

    def truth(label, at):
        shift = design.heteroskedastic * 0.4 * (0.5 + at) * ndtri(design.q)
        return coef(label, at) + np.outer(shift, [1, 0])

    return replace(sample, data=data.assign(z=z, x1=x[:, 0], x2=x[:, 1], y=y), coef=truth)


def _series(design, rng, shape):
    """Standard normal values with the design's dependence, entity by entity."""
    shocks = np.sqrt(1 - design.shared) * rng.standard_normal(shape)
    shocks += np.sqrt(design.shared) * rng.standard_normal(shape[1])
    shocks[:, 1:] *= np.sqrt(1 - design.rho**2)
    return lfilter([1], [1, -design.rho], shocks).ravel()


def _flat(group, at):
    return np.tile([group, 2.0 - group], (len(at), 1))


def _by_level(group, at):
    level = np.asarray(at) - 0.5
    return np.column_stack([1.5 * group + level, 3 - 1.5 * group + 0.5 * group * level])
