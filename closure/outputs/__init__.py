"""What every command does with its output folder and its console."""
