"""From a detector to the state that a model holds, and back."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from mach_spark.errors import InputError
from mach_spark.models.detector_state import DetectorState
from mach_spark.monitor.detector.base import Detector
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.dense import DenseDetector
from mach_spark.monitor.detector.findings import AlertRuns, rows_of
from mach_spark.monitor.detector.ragged import RaggedDetector, SeriesList
from mach_spark.monitor.detector.sparse import SparseDetector
from mach_spark.monitor.detector.window import Roles

_KINDS: dict[str, type[Detector[Any]]] = {
    kind.kind: kind for kind in (DenseDetector, RaggedDetector, SparseDetector)
}


def dump_detector(detector: Detector[Any]) -> DetectorState:
    """Pack a detector. The state shares its memory, so the detector must not change afterwards."""
    parts = detector.parts()
    names = (member.name for member in fields(detector) if member.name not in parts)
    numbers = {name: getattr(detector, name) for name in names if name != "presence"}
    record = {"kind": detector.kind, "open_runs": len(detector.open_runs), "numbers": numbers}
    if isinstance(detector, RaggedDetector):
        record["listed"] = len(detector.listed.keys) - 1
    arrays = {
        name: values for part, group in parts.items() for name, _, values in group.walk(f"{part}.")
    }
    return DetectorState.of(record, arrays)


def parse_detector(state: DetectorState, roles: Roles, clock: Clock) -> Detector[Any]:
    """Unpack a state of the present version. An array that it lacks, of a new term, stays blank."""
    detector = _KINDS[state.record["kind"]].blank(roles, clock)
    detector.open_runs = AlertRuns.blank(rows_of(state.record["open_runs"]))
    if isinstance(detector, RaggedDetector):
        detector.listed = SeriesList.with_room(state.record["listed"], clock)
    vars(detector).update(state.record["numbers"])
    stored = state.buffers()
    for part, group in detector.parts().items():
        for name, _, values in group.walk(f"{part}."):
            if name not in stored:
                continue
            if stored[name].size != values.nbytes:
                raise InputError(f"the model's detector is damaged ({name} has another size)")
            values[...] = np.frombuffer(stored[name], values.dtype).reshape(values.shape)
    return detector
