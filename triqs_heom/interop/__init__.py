"""Between TRIQS's objects and the arrays on which the solver works."""
