"""The objective for overload: admit the most traffic that fits, and say whose it is."""
