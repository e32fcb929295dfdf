"""Stored models were trained on these very inputs, so they are also written out in NumPy."""

import numpy as np

from roadmirror.model.memory import Evidence, blank_memory, faded
from roadmirror.model.profiles import HIGH, KNOTS, LOW, MEDIAN, decode, encode
from roadmirror.model.readout import LEAST_REACH, Inputs, Situation


def plain_inputs(seen):
    knots, memory, (drift, pin, target) = seen.knots, seen.memory, seen.evidence
    typical, log_odds = knots[:, MEDIAN], seen.log_odds()
    decoded = decode(knots, log_odds)
    recent = np.where(pin > 1e-9, faded(seen.age_min, 1 / 30), 0)
    last = memory["last_log_time"]
    reach = np.stack([typical - knots[:, LOW], knots[:, HIGH] - typical]) + LEAST_REACH
    beyond = beyond_the_profile(seen, recent)
    terms = np.stack(
        [
            decoded - typical,
            pin * (memory["log_time"] - typical),
            recent * (last - typical),
            recent * memory["last_excess"],
            memory["drift_excess"] * faded(seen.age_min, 1 / 240),
            decode(knots, drift + seen.incoming) - typical,
            seen.nearby_excess,
            decode(knots, 2 * log_odds) - decoded,
            beyond,
        ]
    )
    context = np.stack(
        [
            *compressed(terms[:7]) / 2,
            pin * 3,
            recent * 2,
            np.tanh(log_odds / 3) * 3,
            pin * target,
            np.tanh(seen.incoming / 2) * 3,
            np.tanh(drift) * 3,
            recent * encode(knots, last) / 2,
            np.tanh(seen.support) * 3,
            seen.persistence * 4 - 1.5,
            np.sqrt(seen.horizon_min / 30),
            *np.log(reach) + 2,
            np.log(knots[:, KNOTS - 1] - typical + LEAST_REACH) + 1,
            np.log(typical - knots[:, 0] + LEAST_REACH) + 2,
            compressed(typical - seen.free_flow) - 1,
        ]
    )
    felt = terms[[1, 2, 6]] / np.maximum(np.stack([pin, recent, seen.support]), 0.2)
    limits = np.stack(
        [
            np.minimum(knots[:, 0], typical + felt.min(axis=0)),
            np.maximum(knots[:, KNOTS - 1], typical + felt.max(axis=0)),
        ]
    )
    return Inputs(decoded + beyond, terms.T, context.T, reach.T, limits.T)


def beyond_the_profile(seen, recent):
    room = seen.knots[:, KNOTS - 1] - seen.knots[:, MEDIAN]
    own = np.maximum(seen.memory["last_log_time"] - seen.knots[:, KNOTS - 1], 0) * recent
    nearby = np.maximum(seen.nearby_excess - room * seen.support, 0)
    agreed = np.minimum(own, nearby / np.maximum(seen.support, 0.05))
    lent = nearby / np.maximum(1, 2 * seen.support)
    return np.asarray(np.maximum(own / 4 + agreed * 3 / 4, lent))


def compressed(log_ratio):
    return np.asarray(np.copysign(np.log(1 + 15 * np.abs(log_ratio)), log_ratio))


def test_the_compiled_inputs_are_the_plain_ones():
    rng, size = np.random.default_rng(0), 2000

    def spread(mean, deviation):
        return rng.normal(mean, deviation, size).astype(np.float32)

    def sometimes(most):
        return (rng.uniform(0, most, size) * (rng.random(size) < 0.7)).astype(np.float32)

    memory = blank_memory(size)
    for name, mean in (
        ("log_time", 3),
        ("last_log_time", 3),
        ("last_excess", 0),
        ("drift_excess", 0),
    ):
        memory[name] = spread(mean, 1)
    seen = Situation(
        knots=np.sort(rng.normal(3, 0.4, (size, KNOTS)).astype(np.float32)),
        memory=memory,
        age_min=sometimes(1) ** 4 * 10_000,
        horizon_min=sometimes(60),
        evidence=Evidence(spread(0, 1), sometimes(1), spread(0, 3)),
        incoming=spread(0, 2) ** 5,
        support=sometimes(2),
        nearby_excess=spread(0, 1),
        persistence=sometimes(1),
        free_flow=spread(2.5, 0.3),
    )
    for ours, plain in zip(Inputs.of(seen), plain_inputs(seen), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-5, atol=1e-5)
