"""Tucker decomposition: MACH as published, its refinement, and the incremental update."""
