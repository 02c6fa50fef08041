"""Tables as people save them. Knows no model."""
