"""scikit-learn's contract: parameters, labels, weights, prediction and cross-validation.

Pickles name the module of each estimator class, so a class that moves must stay importable from
where it was.
"""
