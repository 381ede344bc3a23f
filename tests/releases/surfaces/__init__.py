"""Each module describes one part of what programs rely on, as the importable Geminet has it."""
