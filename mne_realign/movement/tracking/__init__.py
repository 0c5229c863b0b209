"""From a table or coil signals to one screened trajectory of the head."""
