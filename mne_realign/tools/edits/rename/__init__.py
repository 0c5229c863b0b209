"""Rename channels, and change their types."""
