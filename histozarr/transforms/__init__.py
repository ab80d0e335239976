"""Maps of points from one physical space to another."""

from histozarr.transforms._base import Chain, Linear, Transform
from histozarr.transforms._fields import DisplacementField, RadialField
from histozarr.transforms._linear import Affine, Embedding, Rotation, Scale, Translation
from histozarr.transforms._pieces import Piecewise
from histozarr.transforms._space_graph import SpaceGraph
from histozarr.transforms._splines import SplineField, VelocityField

__all__ = [
    "Affine",
    "Chain",
    "DisplacementField",
    "Embedding",
    "Linear",
    "Piecewise",
    "RadialField",
    "Rotation",
    "Scale",
    "SpaceGraph",
    "SplineField",
    "Transform",
    "Translation",
    "VelocityField",
]
