"""The optimisation: one driver, and the methods SQP, semismooth Newton, interior point and those of TAO."""
