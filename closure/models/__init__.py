"""The closures, with their loading and export."""
