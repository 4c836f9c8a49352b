"""Tucker decomposition of tensors too large for memory. Only the names in `__all__` are public."""

import importlib
from typing import TYPE_CHECKING, Any

from mach_spark.errors import InputError as InputError

__version__ = "0.1.0"

# Each is imported on first use, so that a command or a Spark task loads only what it runs.
_HOMES = {
    "Agreement": "models.compare",
    "Bound": "decomposition.tucker.bound",
    "DemoResult": "api.demo",
    "DetectResult": "api.detect",
    "Evaluation": "api.evaluate",
    "Explanation": "api.explain",
    "Fit": "models.fit",
    "Incident": "monitor.results",
    "Model": "models.base",
    "Mute": "api.mute",
    "RankChange": "models.history",
    "RollbackResult": "api.rollback",
    "Scores": "monitor.results",
    "Silence": "monitor.results",
    "StoredTensor": "api.prepare",
    "StreamResult": "monitor.stream",
    "Trace": "monitor.results",
    "UpdateResult": "monitor.update",
    "decompose": "api.decompose",
    "demo": "api.demo",
    "detect": "api.detect",
    "evaluate": "api.evaluate",
    "explain": "api.explain",
    "export": "api.export",
    "generate": "api.generate",
    "impute": "api.impute",
    "load": "api.load",
    "mute": "api.mute",
    "prepare": "api.prepare",
    "report": "api.report",
    "rollback": "api.rollback",
    "sample": "api.prepare",
    "score": "api.score",
    "score_frame": "api.score",
    "stream": "api.stream",
    "unfold": "api.unfold",
    "update": "api.update",
}

if TYPE_CHECKING:
    from mach_spark.api.decompose import decompose as decompose
    from mach_spark.api.demo import DemoResult as DemoResult
    from mach_spark.api.demo import demo as demo
    from mach_spark.api.detect import DetectResult as DetectResult
    from mach_spark.api.detect import detect as detect
    from mach_spark.api.evaluate import Evaluation as Evaluation
    from mach_spark.api.evaluate import evaluate as evaluate
    from mach_spark.api.explain import Explanation as Explanation
    from mach_spark.api.explain import explain as explain
    from mach_spark.api.export import export as export
    from mach_spark.api.generate import generate as generate
    from mach_spark.api.impute import impute as impute
    from mach_spark.api.load import load as load
    from mach_spark.api.mute import Mute as Mute
    from mach_spark.api.mute import mute as mute
    from mach_spark.api.prepare import StoredTensor as StoredTensor
    from mach_spark.api.prepare import prepare as prepare
    from mach_spark.api.prepare import sample as sample
    from mach_spark.api.report import report as report
    from mach_spark.api.rollback import RollbackResult as RollbackResult
    from mach_spark.api.rollback import rollback as rollback
    from mach_spark.api.score import score as score
    from mach_spark.api.score import score_frame as score_frame
    from mach_spark.api.stream import stream as stream
    from mach_spark.api.unfold import unfold as unfold
    from mach_spark.api.update import update as update
    from mach_spark.decomposition.tucker.bound import Bound as Bound
    from mach_spark.models.base import Model as Model
    from mach_spark.models.compare import Agreement as Agreement
    from mach_spark.models.fit import Fit as Fit
    from mach_spark.models.history import RankChange as RankChange
    from mach_spark.monitor.results import Incident as Incident
    from mach_spark.monitor.results import Scores as Scores
    from mach_spark.monitor.results import Silence as Silence
    from mach_spark.monitor.results import Trace as Trace
    from mach_spark.monitor.stream import StreamResult as StreamResult
    from mach_spark.monitor.update import UpdateResult as UpdateResult
else:
    __all__ = ["InputError", *_HOMES]

    # Python binds a subpackage to its name here when it is first imported, which would hide the
    # functions `export` and `report`. So these two are imported now, and their names freed.
    for _name in ("export", "report"):
        importlib.import_module(f"{__name__}.{_name}")
        del globals()[_name]

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
