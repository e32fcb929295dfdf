"""What the readout's perceptron takes and gives. Stored models were trained on this very layout.

A *term* is a difference from the typical log time that fades to zero with silence. The perceptron
reads the terms and some further *context*, and corrects each term's weight in the median and in
the mean. Its last two outputs stretch the interval down and up.
"""

import numpy as np

(
    BELIEF,  # F⁻¹ of the spin's belief
    BELIEF_SCALED,  # its log-odds, times the segment's spread
    BELIEF_DOUBLED,  # how much further F⁻¹ goes at twice the log-odds
    MESSAGES,  # F⁻¹ of the incoming messages alone
    OWN_TIME,  # the times that the votes took, whatever was typical then
    OWN_DELAY,  # the log of their mean ratio to the usual time
    HOURS_DELAY,  # the same over the last hours, as a ratio less 1
    LAST_TIME,  # of the newest witness
    LAST_EXCESS,
    NEARBY_EXCESS,  # of the neighbours' newest witnesses
    NEARBY_HOURS,  # the neighbours' delay over the last hours
    BEYOND,  # how far witnesses lie beyond anything in the profile
    SETTLED,  # the mean lies above the median for the jams that a witness has now ruled out
    CITY_DELAY,
    DISTRICT_DELAY,
    # The terms end here. The context holds them compressed, and then these.
    OVER_FREE_FLOW,  # compressed likewise
    PIN,
    HOURS_PIN,
    RECENCY,  # of the newest witness, from 1 down to 0
    LAST_SCORE,
    OWN_SCORE,
    LOG_ODDS,
    INCOMING,
    SUPPORT,  # the neighbours' pins, summed with the couplings as weights
    ROOT_LEAD_MIN,
    LOG_DOWN,  # the logs of the profile's reach to its 10%, 90%, 2% and 98% points
    LOG_UP,
    LOG_FASTEST,
    LOG_SLOWEST,
    LOG_NOISE,
) = range(30)
TERMS, CONTEXT = OVER_FREE_FLOW, LOG_NOISE + 1
OUTPUTS = 2 * TERMS + 2

# ``(2, TERMS)``: the weights in the median and in the mean, where the perceptron says nothing.
DEFAULT_WEIGHTS = np.zeros((2, TERMS), np.float32)
DEFAULT_WEIGHTS[0, BELIEF] = DEFAULT_WEIGHTS[1, [BELIEF_SCALED, SETTLED]] = 1
DEFAULT_WEIGHTS[:, BEYOND] = 1
DEFAULT_WEIGHTS[:, [HOURS_DELAY, NEARBY_HOURS]] = 0.15
DEFAULT_WEIGHTS[:, [CITY_DELAY, DISTRICT_DELAY]] = 0.3
# An output x adds MOST_WEIGHT · x / (1 + |x|) to its weight.
MOST_WEIGHT = np.float32(1.5)
