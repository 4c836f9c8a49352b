"""The algorithms that fit and update models, each written once for both engines."""
