"""The two ways from readings to evidence, and from beliefs back to travel times."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from roadmirror.arrays import Floats
from roadmirror.ising import encoding as paper
from roadmirror.model.memory import Evidence, Fading, Rates, recall
from roadmirror.model.profiles import decode
from roadmirror.model.readout import Inputs, Readout, Situation


@dataclass(frozen=True, eq=False)
class FadingMirror:
    """Readings are mirrors that weaken with age, and a learned readout corrects F⁻¹."""

    name: ClassVar[str] = "fading"
    damping: ClassVar[float] = 0.0
    fading: Fading = field(default_factory=Fading)
    readout: Readout = field(default_factory=Readout.plain)

    @property
    def rests_on_profile(self) -> bool:
        """Whether, with no reading anywhere, the estimates are the profile's own quantiles."""
        return self.readout.is_plain

    def evidence(self, memory: np.ndarray, age: Floats, rates: Rates) -> Evidence:
        return recall(memory, age, rates.fade, rates.drift_fade)

    def estimate(self, seen: Situation) -> tuple[Floats, Floats, Floats]:
        """The 10%, 50% and 90% points, as log travel times."""
        return self.readout(Inputs.of(seen))


@dataclass(frozen=True)
class PaperMirror:
    """The paper as printed: a reading is imposed in its own slot, and forgotten after it."""

    name: ClassVar[str] = "paper"
    damping: ClassVar[float] = 0.5  # full mirrors around one spin make it oscillate
    fading: ClassVar[Fading] = Fading(forget=0.0)
    rests_on_profile: ClassVar[bool] = False
    encoding: paper.Encoding
    decoding: paper.Decoding

    def evidence(self, memory: np.ndarray, age: Floats, rates: Rates) -> Evidence:
        belief = paper.encode(expit(memory["log_odds"]), self.encoding)
        target = logit(np.clip(belief, 1e-12, 1 - 1e-12)).astype(np.float32)
        return Evidence(np.zeros_like(target), (age == 0).astype(np.float32), target)

    def estimate(self, seen: Situation) -> tuple[Floats, Floats, Floats]:
        belief = expit(seen.log_odds().astype(np.float64))
        levels = (
            paper.posterior_rank(belief, 0.1, self.encoding),
            paper.decode(belief, self.encoding, self.decoding),
            paper.posterior_rank(belief, 0.9, self.encoding),
        )
        low, estimate, high = (decode(seen.knots, logit(level)) for level in levels)
        return np.minimum(low, estimate), estimate, np.maximum(high, estimate)


Method = FadingMirror | PaperMirror
