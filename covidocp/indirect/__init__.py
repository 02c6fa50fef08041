"""The Pontryagin sweep. Shares the problem with the direct methods, and nothing else."""
