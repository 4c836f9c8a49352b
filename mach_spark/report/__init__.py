"""A model and its scores as one HTML file. docs/report.md says how to read it."""
