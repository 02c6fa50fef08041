"""Where the controls jump or have kinks."""
