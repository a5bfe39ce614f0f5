"""The paper's experiment and its figure."""
