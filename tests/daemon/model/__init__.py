"""The operator's controls in random order, against a model that is written from the docs."""
