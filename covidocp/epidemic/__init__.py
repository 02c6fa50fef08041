"""Questions an epidemiologist asks of a model: R0, equilibria, fits, strategies and scans."""
