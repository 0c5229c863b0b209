"""Channels that are weighted sums of others."""
