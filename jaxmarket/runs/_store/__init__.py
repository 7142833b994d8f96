"""The run folder: its tables, arrays, pictures and report, and writing them safely."""
