"""Independent methods side by side: whether they agree, and how fast each is."""
