"""Tunes the shared parameters of memory and couplings on masked slots."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, fields
from functools import cache

import numpy as np
from scipy.optimize import least_squares

from roadmirror.arrays import Floats
from roadmirror.calibration.couplings import Coupling
from roadmirror.calibration.sensors.masking import FoldFits, MaskedSlots, fold_couplings
from roadmirror.calibration.threads import in_threads
from roadmirror.model.memory import Fading

# Positive ranges are searched on a log scale.
_RANGES = {
    "fade_min": (4, 120),
    "fade_slope": (-1, 5),
    "gain": (0.15, 6),
    "gain_slope": (-1, 7),
    "forget": (0.03, 1),
    "vehicles_power": (0, 1),
    "drift_min": (40, 300),
    "drift_gain": (0.005, 0.2),
    "drift_slope": (-3, 3),
    "drift_forget": (0.4, 0.95),
    "alpha": (0.1, 6),
    "power": (0.2, 2),
    "degree_power": (0, 1.6),
    "later_forest": (0.3, 1.2),
}
_STEPS = 4
_NUDGE = 0.02  # of a range: the finite difference, well above the solver's tolerance
_READINGS_WORTH_OF_PRIOR = 3.0  # the cost of crossing a whole range, in mean errors


def tune(
    fits: FoldFits, masked: Sequence[MaskedSlots], progress: Callable[[float], None]
) -> tuple[Fading, Coupling]:
    """Minimise a smoothed L1 error of log travel times, by Gauss-Newton from the defaults."""
    defaults = asdict(Fading()) | asdict(Coupling())
    start = np.array([_to_unit(defaults[name], *_RANGES[name]) for name in _RANGES])
    couplings = cache(lambda coupling: fold_couplings(fits, coupling))
    calls = 0

    @cache
    def errors(point: tuple[float, ...]) -> Floats:
        nonlocal calls
        calls += 1
        progress(min(calls / (_STEPS * (len(start) + 1)), 1))
        fading, coupling = _parameters(point)
        return np.concatenate([r.residuals(fading, couplings(coupling)) for r in masked])

    scale = float(np.abs(errors(tuple(start))).mean()) + 1e-3

    def residuals(point: Floats) -> Floats:
        """Their squares sum to the smoothed L1 error plus the prior's cost."""
        error = errors(tuple(point)) / scale
        rooted = error / np.sqrt(np.sqrt(error**2 + 0.01))
        return np.append(rooted, np.sqrt(_READINGS_WORTH_OF_PRIOR) * (point - start))

    def jacobian(point: Floats) -> Floats:
        nudges = np.diag(np.where(point < 0.5, _NUDGE, -_NUDGE))
        here = errors(tuple(point))
        nudged = in_threads(errors, [tuple(point + nudge) for nudge in nudges])
        slopes = [(there - here) / nudge.sum() for there, nudge in zip(nudged, nudges, strict=True)]
        squared = (here / scale) ** 2
        chain = (squared / 2 + 0.01) / (squared + 0.01) ** 1.25 / scale
        errors.cache_clear()
        prior = np.sqrt(_READINGS_WORTH_OF_PRIOR) * np.eye(len(point))
        return np.vstack([(np.array(slopes) * chain).T, prior])

    best = least_squares(residuals, start, jacobian, bounds=(0, 1), max_nfev=_STEPS, ftol=1e-4)
    progress(1)
    return _parameters(tuple(best.x))


def _to_unit(value: float, low: float, high: float) -> float:
    if low > 0:
        return float(np.log(value / low) / np.log(high / low))
    return (value - low) / (high - low)


def _parameters(point: tuple[float, ...]) -> tuple[Fading, Coupling]:
    values = {
        name: float(low * (high / low) ** unit if low > 0 else low + (high - low) * unit)
        for unit, (name, (low, high)) in zip(point, _RANGES.items(), strict=True)
    }
    fading = Fading(**{field.name: values.pop(field.name) for field in fields(Fading)})
    return fading, Coupling(**values)
