"""Many runs of each point: with noise, with drawn parameters, or both."""
