"""What the search climbs for a stated receiver: the best bet for exactly the expected counts.

As in `renyi_objective`, such a bet proves nothing, and no reported length is its.
"""

import math

from qkdpost.bounds.receivers.programs import program_for
from qkdpost.config import Security
from qkdpost.core.inputs import Counts
from qkdpost.core.receivers.certificate import Outcomes, seen_in
from qkdpost.core.receivers.devices import devices_of
from qkdpost.core.renyi.source import Source
from qkdpost.planning.expected import MeanCounts, Scenario
from qkdpost.planning.renyi_objective import RenyiObjective
from qkdpost.planning.space import Choice
from qkdpost.planning.tolerances import Tolerances

_USUAL_PRIOR = 1e-5


class ReceiverObjective(RenyiObjective):
    """The odds of the bases are stated, so one bet takes the place of three."""

    def __init__(self, security: Security, scenario: Scenario, tolerances: Tolerances, size: int) -> None:
        super().__init__(security, scenario, tolerances)
        self.most_starts = 1 if size <= 3 else 2  # with up to three intensities, the starts share one peak

    def _winnings(self, source: Source, choice: Choice, counts: MeanCounts, eps_sec: float) -> float:
        scenario, three_states = self._scenario, self._scenario.states == 3
        assert scenario.receiver
        sender, receiver = choice.sender, scenario.receiver._replace(key_share=choice.receiver)
        if scenario.second:
            sender = 1 - sender
            receiver = receiver._replace(key_share=1 - choice.receiver, key=receiver.test, test=receiver.key)
        block = Counts(counts.key, counts.test, 0, None, counts.further)
        seen = seen_in(block, passive=receiver.passive, three_states=three_states)
        assert seen
        threshold = -math.log(_USUAL_PRIOR) - math.log(eps_sec)
        # The program adds one to each count. Left in, that would be key from settings that are never sent.
        outcomes = Outcomes(*([count - 1 for count in row] for row in seen.outcomes))
        program = program_for(devices_of(source, sender, three_states, receiver), outcomes, threshold)
        return -self._optimum("main", program)
