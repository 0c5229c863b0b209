"""Samples of the data, their statistics, and the channels that look faulty."""
