"""`make simulate`: do the chosen ranks, the tests and the intervals keep their promises on planted data?"""
