"""Error bars and resolution, from the scan's own evidence. docs/trust.md gives the reasoning.

`information` says what the data tell of the image: as a filter around each voxel (`filtered`), or
as rows of J (`sketched`). Either one reads from the image how much detail the specimen has
(`spectrum`), and tests how much of that the prior can supply (`inpainting`). Diffuse light also
allows for smaller bodies (`shrinking`). `error_bars` adds the model's error, which in a section the
`migrated_residual` shows, and `covariance` sums the result over a region.
"""
