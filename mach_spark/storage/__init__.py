"""File systems, outputs that appear whole or not at all, locks and stored formats."""
