"""Options, checked once. The commands, job files and Python functions share these rules."""
