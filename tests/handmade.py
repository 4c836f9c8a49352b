"""Models with random factors, for testing what is done with a model without fitting one."""

import numpy as np

from mach_spark.models.fit import Fit
from mach_spark.models.tucker import TuckerModel
from mach_spark.tensor.layout import Axis, Layout, Scaling


def named(name, labels):
    return Axis.of(name, np.array(sorted(labels), object))


def hourly(steps, name="time"):
    hour = np.timedelta64(3600 * 10**9, "ns")
    return Axis.of(name, np.datetime64("2024-03-01") + hour * np.arange(steps), int(hour))


def indexed(*shape, base=0):
    return [Axis(f"i{mode}", length, base=base) for mode, length in enumerate(shape, 1)]


def handmade(axes, ranks, *, standardized=(), seed=0):
    """A rank of None leaves a mode uncompressed."""
    random, pairs = np.random.default_rng(seed), list(zip(axes, ranks, strict=True))
    core = random.normal(size=[rank or axis.size for axis, rank in pairs])
    matrices = [rank and np.linalg.qr(random.normal(size=(a.size, rank)))[0] for a, rank in pairs]
    scaling = None
    if standardized:
        shape = [axis.size if mode in standardized else 1 for mode, axis in enumerate(axes)]
        scaling = Scaling(standardized, random.normal(50, 9, shape), random.uniform(1, 9, shape))
    norm = float(np.linalg.norm(core)) / 0.96**0.5
    fit = Fit("refined", 0.1, 0, "local", "zero", 5000, 500, 3, norm, accuracy=0.8)
    layout = Layout(tuple(axes), scaling)
    return TuckerModel(core=core, matrices=tuple(matrices), layout=layout, fit=fit)
