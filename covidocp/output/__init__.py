"""Words, tables, figures and reports."""
