"""The scorer of closures, with its cases, baselines and reports."""
