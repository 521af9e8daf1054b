"""The distribution of one input: by itself, or given earlier ones."""
