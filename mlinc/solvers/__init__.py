"""Arrays in, arrays out: no labels, files or YAML. Leading axes of length `starts` batch the starts."""
