"""How clear a finding must be, when a search has tried many candidates.

Among enough columns, some pattern always turns up by chance. So every search for structure measures
a finding's *evidence*, which is minus the log of its probability if the columns were independent,
and holds it to Bonferroni's bound.
"""

import math


def needed_evidence(n_candidates: float, false_alarm_rate: float) -> float:
    """The evidence that any of `n_candidates` reaches by chance in at most that share of tables."""
    return math.log(max(n_candidates, 1)) - math.log(false_alarm_rate)
