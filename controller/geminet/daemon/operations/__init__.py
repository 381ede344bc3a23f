"""The service that answers clients, and the parts behind it."""
