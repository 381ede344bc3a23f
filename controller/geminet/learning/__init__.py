"""Training and replay, checkpoints, and the store of models."""
