"""What all jobs share in showing a result: style, safe files, words, and a solution's figure."""
