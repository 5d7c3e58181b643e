"""The judge of a statement. It bounds an answer's error by the primal value minus the dual one."""
