"""Why a certificate is not valid, in words."""

from qkdpost.core.renyi.certificate import Flaw

FLAWS = {
    Flaw.ORDER: "a bet's order is not from 0 to 1/2",
    Flaw.PHASE: "a bet's phase is not between 0 and 1",
    Flaw.ODDS: "a bet's odds are not positive",
    Flaw.NUMBER_OF_WEIGHTS: "a bet does not have a weight for each intensity",
    Flaw.WEIGHT: "a bet has a weight that is not above −1",
    Flaw.UNEQUAL_KEY_WEIGHTS: "a bet weighs right and wrong key bits differently",
    Flaw.SINGLE_PHOTONS: "a bet gains on single photons",
    Flaw.PRIOR: "a bet's prior is not that of its design",
    Flaw.TOLERANCES: "it is for other tolerances",
    Flaw.ODDS_RANGE: "its odds range is not positive",
    Flaw.MAIN_WITHOUT_ORDER: "its main bet has no order",
    Flaw.ODDS_BET_WITH_ORDER: "a bet on the odds has an order",
    Flaw.HIGH_LOSES: "its high bet does not rule out higher odds",
    Flaw.LOW_MISSING: "it has no bet to rule out lower odds",
    Flaw.LOW_LOSES: "its low bet does not rule out lower odds",
    Flaw.MAIN_OVERSTAKED: "its main bet stakes more than it has",
    Flaw.KEY_VACUUM: "a bet gains on vacuum in the key basis",
    Flaw.KEY_MANY_PHOTONS: "a bet gains on many photons in the key basis",
    Flaw.TEST_VACUUM: "a bet gains on vacuum in the test basis",
    Flaw.TEST_MANY_PHOTONS: "a bet gains on many photons in the test basis",
}
