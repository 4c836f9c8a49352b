"""A tensor whose blocks live in an engine: scans, merging, projections and matrices."""
