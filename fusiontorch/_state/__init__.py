"""What a fitted estimator consists of, as plain values that outlast changes to the code."""
