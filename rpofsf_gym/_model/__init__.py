"""The plant as the user declares it, and the graphs that its functions trace to."""
