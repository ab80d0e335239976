"""Find the four corners of a frame, or four corner markers, in an 8-bit RGB picture."""

import itertools

import cv2
import numpy as np
import scipy
from scipy import ndimage
from scipy.cluster.vq import vq

from histozarr.grids._grid import Array
from histozarr.tissue._photos import cluster_centres

_PROBES = 60  # along each side


def in_reading_order(corners: Array) -> Array:
    """Clockwise from the top left."""
    offsets = corners - corners.mean(axis=0)
    ordered = corners[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))]
    return np.roll(ordered, -np.argmin(ordered.sum(axis=1)), axis=0)


def side_lengths(corners: Array) -> Array:
    """The mean width and height of an ordered quadrilateral."""
    lengths = np.linalg.norm(corners - np.roll(corners, -1, axis=0), axis=1)
    return (lengths[:2] + lengths[2:]) / 2


def find_frame(picture: Array, aspect: float) -> Array | None:
    """The inner corners of a frame: the smallest large quadrilateral of about these proportions."""
    smooth = cv2.GaussianBlur(picture, (0, 0), 1.5)
    edges = cv2.dilate(cv2.Canny(smooth, 25, 60), np.ones((3, 3), np.uint8))
    candidates = []
    for contour in cv2.findContours(edges, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]:
        hull = cv2.convexHull(contour)
        if cv2.contourArea(hull) > 0.06 * edges.size:
            outline = cv2.approxPolyDP(hull, 0.03 * cv2.arcLength(hull, True), True)
            if len(outline) == 4 and cv2.contourArea(outline) > 0.9 * cv2.contourArea(hull):
                candidates.append(in_reading_order(outline[:, 0].astype(float)))
    for rough in sorted(candidates, key=lambda corners: side_lengths(corners).prod()):
        sides = side_lengths(rough)
        if abs(abs(np.log(sides[0] / sides[1])) - abs(np.log(aspect))) < 0.2:
            corners = _sharpened(smooth, rough)
            if corners is not None:
                return corners
    return None


def _sharpened(picture: Array, rough: Array) -> Array | None:
    """Where the lines through each side's steepest points meet; None if the sides are not lines."""
    lines, across = [], np.arange(-8, 8.1, 0.25)
    for start, end in zip(rough, np.roll(rough, -1, axis=0), strict=True):
        along = np.linspace(0.06, 0.94, _PROBES)
        normal = np.array([start[1] - end[1], end[0] - start[0]]) / np.linalg.norm(end - start)
        points = start + along[:, None, None] * (end - start) + across[:, None] * normal
        profiles = [
            ndimage.map_coordinates(channel, points.T[::-1], np.float32, order=1, mode="nearest").T
            for channel in np.moveaxis(picture, -1, 0)
        ]
        slopes = np.linalg.norm(ndimage.gaussian_filter1d(profiles, 3, order=1), axis=0)
        offsets = across[slopes.argmax(axis=1)]
        slope, offset = scipy.stats.siegelslopes(offsets, along)
        on_line = np.abs(offsets - offset - slope * along) < 1
        if on_line.mean() < 0.6:
            return None
        slope, offset = np.polyfit(along[on_line], offsets[on_line], 1)
        ends = start + offset * normal, end + (offset + slope) * normal
        lines.append(np.cross(np.append(ends[0], 1), np.append(ends[1], 1)))
    meetings = np.cross(np.roll(lines, 1, axis=0), lines)
    return meetings[:, :2] / meetings[:, 2:]


def find_markers(picture: Array) -> Array | None:
    """The centres of four ArUco markers, or of the four like spots that span the most."""
    families = cv2.aruco.DICT_4X4_250, cv2.aruco.DICT_5X5_250, cv2.aruco.DICT_6X6_250
    for family in families:
        detector = cv2.aruco.ArucoDetector(cv2.aruco.getPredefinedDictionary(family))
        if len(found := detector.detectMarkers(picture)[0]) == 4:
            return in_reading_order(np.array([marker[0].mean(axis=0) for marker in found], float))
    colours = cv2.blur(picture, (3, 3)).reshape(-1, 3).astype(np.float32)
    centres = cluster_centres(colours[:: len(colours) // 20000 + 1], 6)
    clusters, best = vq(colours, centres)[0].reshape(picture.shape[:2]), (0.25 * len(colours), None)
    for cluster in np.flatnonzero(
        np.linalg.norm(centres - np.median(colours, axis=0), axis=1) > 50
    ):
        spots = ndimage.binary_fill_holes(clusters == cluster).view(np.uint8)
        _, _, facts, middles = cv2.connectedComponentsWithStats(spots, connectivity=4)
        width, height, area = facts[:, 2:].T
        compact = (area > 0.45 * np.maximum(width, height) ** 2) & (area > 5e-5 * spots.size)
        compact &= area < 0.02 * spots.size
        for four in itertools.combinations(
            np.flatnonzero(compact)[np.argsort(-area[compact])[:12]], 4
        ):
            corners = in_reading_order(middles[list(four)])
            spanned = cv2.contourArea(corners.astype(np.float32))
            if area[four[0]] < 1.6 * area[four[-1]] and spanned > best[0]:
                best = spanned, corners  # type: ignore[assignment]
    return best[1]
