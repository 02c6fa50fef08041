"""What a problem and a solution are. Knows no method."""
