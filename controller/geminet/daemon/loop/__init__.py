"""The control loop, which turns the newest inputs into the plan in force."""
