"""Head models, lead fields and source layers."""
