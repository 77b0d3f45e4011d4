"""From files to one labelled array: readers, layouts and preprocessing."""
