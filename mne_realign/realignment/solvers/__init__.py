"""The methods, each of which turns the fields at both ends into a matrix."""
