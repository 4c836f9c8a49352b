"""The jobs that join the packages below: fit, store, measure and demonstrate."""
