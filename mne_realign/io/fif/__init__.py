"""FIF files, tag by tag."""
