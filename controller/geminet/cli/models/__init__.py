"""Commands that train and manage models."""
