"""The result folder: its tables, its manifest, its report, and how it is replaced safely."""
