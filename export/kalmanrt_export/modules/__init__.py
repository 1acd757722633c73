"""Exporting a user's own torch filter, whose state lies in its attributes.

`routes` traces one step from a `snapshot` of the user's objects, along each side of its branches. `phases` does so from
each kind of state that Python can be in, and finds which tensors matter. `flat` joins all that into the one step of a
model file, and `comparing` runs that against the user's code.
"""
