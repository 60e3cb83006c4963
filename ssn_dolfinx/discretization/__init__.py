"""From UFL forms and function spaces to the operators and the prox that the method needs."""
