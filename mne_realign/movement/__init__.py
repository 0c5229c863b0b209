"""Realignment of a head that moves during the recording."""
