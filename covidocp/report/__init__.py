"""The papers' pages."""
