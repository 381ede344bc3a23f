"""`geminet demo`: the real daemon on a built-in backbone."""
