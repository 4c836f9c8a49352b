"""The kinds of model, their store, and aligning and comparing them."""
