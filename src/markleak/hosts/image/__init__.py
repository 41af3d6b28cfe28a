"""The host model of an image: a bank of 2-D linear predictors, with a local error variance."""
