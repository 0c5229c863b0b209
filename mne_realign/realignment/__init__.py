"""The realignment operator, and applying it to MNE objects."""
