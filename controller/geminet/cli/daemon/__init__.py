"""Commands that run a daemon, and look after its state and tokens."""
