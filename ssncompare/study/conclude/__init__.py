"""What the runs show together: agreement, verdicts, tables and the gate."""
