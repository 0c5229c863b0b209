"""Utilities that compute something new from MNE's files."""
