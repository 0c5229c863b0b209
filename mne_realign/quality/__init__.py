"""Whether a realigned run can be trusted, and whether realigning helped."""
