"""Default fits of random problems, beside scikit-learn's quickest solver for each."""
