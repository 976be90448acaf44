"""Standard errors: `coefficient_table` and its parts."""
