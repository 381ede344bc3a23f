"""Bringing switches from what they hold to what they should, without losing a packet."""
