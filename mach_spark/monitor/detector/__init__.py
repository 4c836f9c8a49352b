"""The detector: what is normal for a fleet, and how a window departs from it.

docs/scoring.md has the method. `base.Detector` is the interface, which `dense` and `sparse`
implement. `shard` takes some hosts through a window, and `hosts` one block of dense series through
`sentinels`, `baseline`, `rhythm`, `terms`, `calibration` and `severity`, in that order.
"""
