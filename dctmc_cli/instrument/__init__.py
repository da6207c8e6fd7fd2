"""Everything unknown that is not the sample, as one model that is made of blocks.

`block` has the interface, `blocks/` a file for each, and `model` puts them together. `fit` fits
them to a `sample` of the data, and `selection` keeps those that predict held-out data.
"""
