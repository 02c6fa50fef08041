"""The problems of the five papers, each written with the public API."""
