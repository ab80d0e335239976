"""How good a registration is, against contours, landmarks, surfaces or labels."""

from histozarr.measures._measures import (
    dice,
    inverse_error,
    jacobian_range,
    landmark_error,
    median_contour_distance,
    surface_error,
)

__all__ = [
    "dice",
    "inverse_error",
    "jacobian_range",
    "landmark_error",
    "median_contour_distance",
    "surface_error",
]
