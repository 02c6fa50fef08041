"""Direct methods: transcribe the problem into a sparse NLP on an adaptive mesh."""
