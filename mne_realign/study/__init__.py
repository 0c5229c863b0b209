"""Realign files: one at a time, or a whole study."""
