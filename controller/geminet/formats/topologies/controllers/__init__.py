"""What controllers and routers say of their network."""
