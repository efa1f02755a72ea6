"""UAPD's defaults on problems of CUTEst, the test collection of Gould, Orban and Toint.

The problems come from S2MPJ, Gratton and Toint's translation of CUTEst into Python, which the
`optiprofiler` package ships. problems.csv lists those that are run, with their best known values.
"""
