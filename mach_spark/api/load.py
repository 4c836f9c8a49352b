"""Read a saved model."""

from mach_spark.models.base import Model
from mach_spark.models.store import read_model
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike


def load(path: PathLike) -> Model:
    """Read a model that `Model.save` or `decompose` wrote, in this release or an earlier one.

    Parameters
    ----------
    path
        The model's directory.

    Examples
    --------
    >>> mach_spark.decompose(np.ones((4, 5, 6)), (1, 1, 1)).save("model")
    >>> mach_spark.load("model").shape
    (4, 5, 6)
    """
    with start_runtime(RunOptions(), path) as runtime:
        return read_model(runtime.locate(path))
