"""Times and durations, however they are written."""
