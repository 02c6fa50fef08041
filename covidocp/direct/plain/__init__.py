"""The quick way where every control has a law and only bounds: no barrier, and controls exactly on their bounds."""
