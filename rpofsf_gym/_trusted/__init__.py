"""The trusted code: everything that decides whether a gain, a set or a plan is safe."""
