"""The job file: its YAML dialect, its schema, and the lines that its keys stand on."""
