"""Runs as the jobs of a SLURM queue, which outlive the process that submits them."""
