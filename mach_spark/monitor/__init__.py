"""Finding incidents, and keeping a model current as data arrives."""
