"""The terms of the score. To add one, write its module like `level.py` and list it in `Terms`."""

from collections.abc import Iterator
from dataclasses import dataclass

from mach_spark.monitor.detector.arrays import Arrays, part
from mach_spark.monitor.detector.terms.base import Term
from mach_spark.monitor.detector.terms.innovation import Innovation
from mach_spark.monitor.detector.terms.level import Level
from mach_spark.monitor.detector.terms.residual import Residual


@dataclass(eq=False)
class Terms(Arrays):
    """The state of every term. The residual comes first: it alone can tell that a fault is over."""

    residual: Residual = part(Residual)
    innovation: Innovation = part(Innovation)
    level: Level = part(Level)

    def __iter__(self) -> Iterator[Term]:
        return iter(vars(self).values())
