import numpy as np

from roadmirror.model.memory import Encoded, Fading, ages, blank_memory, recall, remember
from roadmirror.observations.slots import Readings


def test_fading_when_read_equals_the_recursion_run_every_slot():
    rng = np.random.default_rng(0)
    size, fading = 30, Fading()
    rates, memory = fading.rates(rng.random(size), slot_min=5), blank_memory(size)
    weight, total, drift = np.zeros((3, size))
    for slot in range(5_000_000, 5_000_100):
        seen = np.flatnonzero(rng.random(size) < 0.2).astype(np.int32)
        log_odds = rng.normal(0, 2, len(seen)).astype(np.float32)
        vehicles = rng.integers(1, 5, len(seen), np.int32)
        slots = np.full(len(seen), slot, np.int32)
        readings = Readings(seen, slots, log_odds, vehicles, slots.astype(np.int64))
        remember(memory, Encoded(readings, log_odds, log_odds), rates, seen, seen)

        weight, total = weight * np.exp(-rates.fade), total * np.exp(-rates.fade)
        drift *= np.exp(-5 / fading.drift_min)
        gain = rates.gain[seen] * vehicles**fading.vehicles_power
        weight[seen] = fading.forget * weight[seen] + gain
        total[seen] = fading.forget * total[seen] + gain * log_odds
        drift[seen] = fading.drift_forget * drift[seen] + rates.drift_gain[seen] * log_odds

        field, pin, target = recall(memory, ages(memory, slot), rates.fade, rates.drift_fade)
        np.testing.assert_allclose(field, drift, atol=1e-5)
        np.testing.assert_allclose(pin, weight / (1 + weight), atol=1e-5)
        np.testing.assert_allclose(pin * target, total / (1 + weight), atol=1e-5)
