"""The solver layer: what all estimators that solve kernel systems share.

`ResidualCorrection` loops over the levels, `LevelSolver` solves one of them, and the `cost_model`
chooses which of the `operators` holds its matrix.
"""
