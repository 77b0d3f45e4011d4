"""Arrays in, arrays out: no labels, files or YAML.

Three conventions hold throughout:

- All starts run as one batch, so most arrays have a leading axis of length `starts`.
- A *point* is all of a model's parameters in one row, as `driver.Layout` packs them.
- The data are scaled to a sum of squares of 1, so a loss is a share of the total and every tolerance is relative.
"""
