"""A `torch.compile` backend for the CPU that takes each run through a whole step in cache."""
