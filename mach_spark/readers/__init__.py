"""One module for each format. `base` has the interface, and `registry` lists the readers."""
