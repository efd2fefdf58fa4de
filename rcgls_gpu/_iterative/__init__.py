"""The iterative solver: the loop in which the planner, a method and a criterion meet."""
