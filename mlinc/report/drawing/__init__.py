"""Panels of lines, dots and text, laid out once and written as SVG.

Importing matplotlib and drawing a report's axes and ticks with it takes several times as long as a small fit.
So figures are laid out here, as plain shapes, and matplotlib only paints those into PNG and PDF files.
"""
