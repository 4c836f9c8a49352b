import weakref
from contextlib import closing

import numpy as np

from mach_spark.engine.local import LocalEngine

MIB = 1 << 20


def test_cached_blocks_leave_memory_when_the_driver_needs_it():
    made = []

    def block(number):
        values = np.full(MIB // 8, float(number))
        made.append(weakref.ref(values))
        return values

    with closing(LocalEngine(16 * MIB)) as engine:
        blocks = engine.distribute(range(6)).map(block).cache()
        assert blocks.map(np.mean).collect() == list(range(6))
        for needed, resident in (MIB, 6), (14 * MIB, 2), (99 * MIB, 0):
            engine.make_room(needed)
            assert sum(values() is not None for values in made) == resident
            assert blocks.map(np.mean).collect() == list(range(6))
    assert len(made) == 6
