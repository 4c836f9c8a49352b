"""Keep `detect` running: take a window at a fixed interval, and outlast what fails for a while."""

import gc
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from mach_spark.engine.progress import log
from mach_spark.errors import EmptyInput, InputError, MissingInput
from mach_spark.options.table import duration_text
from mach_spark.readers.times.durations import parse_duration
from mach_spark.tensor.time_grid import SECOND

Result = TypeVar("Result")
_LONGEST_RETRY = 60.0  # seconds from a run that has failed to the next


def repeat(run: Callable[..., Result], every: Any, keywords: dict[str, Any]) -> Iterator[Result]:
    """Yield the result of `run(**keywords)` at once, and then after each interval, without end.

    A failure is logged. Only wrong settings end the runs, and only before the first has succeeded.
    """
    interval = parse_duration(duration_text(every, "`--every`")) / SECOND
    if keywords.get("fail_on") is not None:
        raise InputError("`--fail-on` is for a run that ends; leave out `--every`")
    has_succeeded = False
    while True:
        began = time.monotonic()
        pause = interval
        try:
            result = run(**keywords)
        except (InputError, OSError) as error:
            may_pass = isinstance(error, OSError | EmptyInput | MissingInput)
            if not (may_pass or has_succeeded):
                raise
            pause = min(interval, _LONGEST_RETRY)
            message = error.for_command_line if isinstance(error, InputError) else error
            log.error("this run has failed, and the next is in %g s: %s", pause, message)
        else:
            has_succeeded = True
            keywords = {**keywords, "overwrite": False}
            yield result
            del result
        gc.collect()
        time.sleep(max(0.0, began + pause - time.monotonic()))
