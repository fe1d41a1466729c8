"""The limits against which the checks of a fit are read."""

# A test of the residuals fails below this p-value.
FAILING = 0.05
# The usual limits of Mohn's rho for a long-lived stock (Hurtado-Ferro and others, 2015, ICES J. Mar. Sci. 72).
USUAL_RHO = (-0.15, 0.2)
