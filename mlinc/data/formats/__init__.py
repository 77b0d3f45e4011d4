"""A module per kind of file. Each yields typed cells with their places, and lays nothing out."""
