"""Where a solve begins."""
