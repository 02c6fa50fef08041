"""What every folder needs and none owns: refusals, read-only containers, and reading text."""
