"""The limits on input. Whatever lies beyond them is refused before any work is spent on it."""

PROBLEM_FILE_BYTES = 1_000_000
DOCUMENT_NESTING = 20
FORMULA_CHARACTERS = 4_000
FORMULA_NESTING = 50
# Distinct operations in one formula, with those of the parameters that it uses.
FORMULA_OPERATIONS = 10_000
PARAMETERS = 1_000
PARAMETER_NESTING = 100
TIME_STEPS = 1_000_000
CELLS_PER_AXIS = 1_000_000
REFINEMENTS = 12
ACTUATORS = 1_000
CURVES = 1_000
CURVE_POINTS = 10_000
# Of each kind: unknowns, costs, constraints, sensors, point sources and contacts.
ENTRIES = 1_000
ITERATIONS = 1_000_000_000
STARTS = 1_000
CSV_BYTES = 50_000_000
CSV_ROWS = 1_000_000
CSV_LINES_ABOVE_HEADER = 200
# Points that do not form a grid have to be triangulated, on every rank.
SCATTERED_POINTS = 100_000
REPORTED_FAULTS = 100
