"""The columns of the tables. Swept parameters and problems' own numbers add more."""

CASE = ["model", "parameters"]
SERIES = [*CASE, "solver"]
RUN = [*SERIES, "n"]

RUN_COLUMNS = [
    *("model", "problem", "parameters", "solver", "side", "n", "h", "unknowns", "engine"),
    *("status", "message"),
    *("iterations", "outer_iterations", "coarse_iterations", "linear_iterations"),
    *("factorisations", "operator_solves", "iterations_to_tolerance"),
    *("objective", "residual", "error_bound", "error_scale", "absolute_floor"),
    *("norm", "objective_size", "objective_scale", "regularised", "own_mesh"),
    *("difference", "objective_difference", "agrees", "second_opinion"),
    *("error", "error_kind", "error_in", "interpolation_error"),
    *("c", "tau", "alpha", "noise_level"),
    *("seconds", "build_seconds", "peak_mb"),
]
ITERATION_COLUMNS = [
    *RUN,
    *("iteration", "stage", "parameter", "residual", "step_length", "active", "linear_iterations"),
    "error_ratio",
]
ERROR_COLUMNS = [*RUN, "h", "field", "norm", "error", "order", "reference"]
SUMMARY_COLUMNS = [
    *SERIES,
    *("side", "verdict", "exponent", "order", "agrees", "difference", "counts", "failures"),
    *("rise", "rise_low", "rise_high", "reason", "next_size", "rate", "order_reason"),
    *("falling", "finite_termination", "verdict_to_tolerance", "unjudged"),
]

TEXT = {"model", "problem", "parameters", "solver", "side", "engine", "status", "message"}
TEXT |= {"error_kind", "error_in", "verdict", "counts", "reason", "rate", "order_reason"}
TEXT |= {"verdict_to_tolerance", "second_opinion"}
WHOLE = {"n", "unknowns", "iterations", "outer_iterations", "coarse_iterations"}
WHOLE |= {"linear_iterations", "iteration", "stage", "active", "failures", "next_size"}
WHOLE |= {"factorisations", "operator_solves", "unjudged", "iterations_to_tolerance"}
BOOLEAN = {"falling", "finite_termination", "agrees", "regularised", "absolute_floor"}
BOOLEAN |= {"own_mesh"}
