"""Statistical fits of real data in raw units, checked against statsmodels and SciPy."""
