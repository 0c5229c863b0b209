"""Utilities that list, mend and anonymise FIF files."""
