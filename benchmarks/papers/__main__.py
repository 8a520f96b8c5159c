"""Regenerate the papers' tables. Brackets hold standard errors over the replicates."""

from benchmarks.harness import parse
from benchmarks.papers import class_conditional, cluster_weighted, gaussian, skew_normal

arguments = parse(
    __doc__,
    {
        "gaussian-time": gaussian.timing,
        "gaussian": gaussian.accuracy,
        "cluster-weighted": cluster_weighted.tables,
        "classifier": class_conditional.tables,
        "skew-normal": skew_normal.from_complete_fits,
        "skew-normal-default": skew_normal.with_defaults,
    },
)
for part in arguments.parts:
    part(arguments.quick)
