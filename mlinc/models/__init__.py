"""One file per model: its checks, its parameter count and its call to a solver."""
