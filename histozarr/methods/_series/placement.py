"""Every section's plane and face, from the surveys of a whole series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import ndimage

from histozarr.grids._grid import Array
from histozarr.methods._pairwise.hemispheres import mirror_plane
from histozarr.methods._pairwise.pairs import SYMMETRIC
from histozarr.methods._series.anchors import median_normal
from histozarr.methods._series.depths import find_gaps, find_misplaced, scatter, smooth
from histozarr.methods._series.faces import FaceChoice
from histozarr.methods._series.places import Course, Place, Sighting, facing_of
from histozarr.methods._series.survey import Surveyed
from histozarr.registration._greyscale import Greyscale
from histozarr.registration._search import frame_facing
from histozarr.registration._settings import Settings

_TRUSTED = 0.75  # of the similarity of the sections around it
_AKIN = 0.5  # the similarity of neighbours that show the same structures
_UNLIKE = 1.25  # times their usual difference
_BEND = 0.2  # of the tissue's width: the length over which spacing and tilt may change
_LEAST_STEP = 0.3  # of the usual one


@dataclass(frozen=True)
class Layout:
    """A series' places, None for a blank section, and what there is to say of it as a whole."""

    places: list[Place | None]
    spacing: str
    notes: list[str]


def place_series(
    surveyed: Sequence[Surveyed], course: Course, spacing: float, mri: Greyscale, settings: Settings
) -> Layout:
    """The places that the sections' sightings, their order and their neighbours agree on."""
    seen = [each for each in surveyed if each.sightings]
    if not seen:
        return Layout([None] * len(surveyed), "", [])
    normal, plane = np.array(course.normal), mirror_plane(mri, settings.template)
    faces = FaceChoice(symmetric=plane is not None, own_scan=not (plane or settings.template))
    chosen = faces.choose(seen, normal, [0] * len(seen))
    votes = [facing_of(s.face, c.normal) for s, c in zip(seen, chosen, strict=True)]
    if plane and sum(votes) < 0:  # the series' mirror image fits as well, and is the one named
        seen = [replace(s, sightings=[each.reflected(plane) for each in s.sightings]) for s in seen]
        normal = normal - 2 * (normal @ plane[0]) * plane[0]
    if any(votes):
        named = [facing_of(each.face, normal) for each in seen]
        chosen = replace(faces, way=-1 if sum(votes) < 0 else 1).choose(seen, normal, named)
    planes = _Planes(seen, chosen, normal, course, spacing, mri, settings)
    notes = [SYMMETRIC] if plane and not any(votes) else []
    places = {}
    for number, (each, sighting) in enumerate(zip(seen, chosen, strict=True)):
        place = planes.place(number)
        if not plane and (others := [s for s in each.sightings if s.normal @ sighting.normal < 0]):
            other = max(others, key=lambda s: s.similarity)
            if each.face:
                place = replace(place, other_face=other.similarity - sighting.similarity)
            elif faces.own_scan and other.similarity > sighting.similarity:
                place = replace(place, turned_over=other.pose)
        places[each.slot] = place
    return Layout([places.get(each.slot) for each in surveyed], planes.summary(), notes)


class _Planes:
    """Planes whose depth and tilt change smoothly along a series, through its sightings."""

    def __init__(
        self,
        seen: Sequence[Surveyed],
        chosen: Sequence[Sighting],
        normal: Array,
        course: Course,
        spacing: float,
        mri: Greyscale,
        settings: Settings,
    ) -> None:
        self._seen, self._chosen, self._course, self._spacing = seen, chosen, course, spacing
        series = settings.series
        widths = np.array([each.width for each in seen])
        self._full = widths**2 > series.nearly_empty * np.median(widths) ** 2
        alike = np.array([sighting.similarity for sighting in chosen])
        sure = alike >= _TRUSTED * ndimage.median_filter(alike, 15, mode="reflect")
        sure &= (self._full & (alike >= _TRUSTED * np.median(alike))) | (alike >= np.median(alike))
        trust = np.where(sure, 1, 0.1)
        slots = np.array([each.slot for each in seen], float)
        centres = np.array([sighting.centre for sighting in chosen])
        normal = median_normal([chosen[n] for n in np.flatnonzero(sure).tolist()], normal)
        if sure.sum() > 1 and scipy.stats.theilslopes(centres[sure] @ normal, slots[sure])[0] < 0:
            normal = -normal
        self._frame, self._origin = frame_facing(normal), np.median(centres, axis=0)
        local = (centres - self._origin) @ self._frame
        width = float(np.percentile(widths, 75))
        length = max(_BEND * width / course.step, 3)

        normals = np.array([s.normal * s.facing(normal) for s in chosen]) @ self._frame
        tilts = normals[:, :2] / normals[:, 2:].clip(0.5)
        for tilt in tilts.T:
            noise = float(np.median(scatter(slots[sure], tilt[sure], 0, 0.003)))
            curve = smooth(
                slots, tilt, trust, noise=noise, slope=(0, 1e-6), wander=0.01, length=1.5 * length
            )
            tilt[:] = curve(slots)
        self._tilts = tilts
        self._measured = depths = local[:, 2] + (tilts * local[:, :2]).sum(axis=1)

        # Another brain's anatomy leaves a depth open by far more than its voxels do.
        least = 0.008 * width if settings.template else 0.15 * float(mri.grid.spacing.max())
        # So there, a gap or a swap must also show between the sections themselves.
        parted = _parted(seen, chosen) if settings.template else np.ones(len(seen), bool)
        self._missing = np.zeros(len(seen))
        self._missing[sure] = find_gaps(slots[sure], depths[sure], course.step, least, parted[sure])
        self._slots = slots = slots + np.cumsum(self._missing)
        noises = np.interp(
            slots, slots[sure], scatter(slots[sure], depths[sure], course.step, least)
        )
        self._noise = float(np.median(noises))
        error = max(series.spacing_error, 1e-6) * course.step
        curve = smooth(
            slots,
            depths,
            trust,
            noise=self._noise,
            slope=(course.step, error),
            wander=error * length / 2,
            length=length,
        )
        self._depths = _rising(curve(slots), _LEAST_STEP * course.step * np.diff(slots))
        self._step = np.ptp(self._depths) / np.ptp(slots) if len(slots) > 1 else course.step
        misses = depths - self._depths
        self._misplaced = find_misplaced(
            np.where(sure & self._full, misses, 0), slots, self._step, noises
        )
        self._misplaced &= parted | np.append(parted[1:], False)

    def place(self, number: int) -> Place:
        """A section's. One that is clearly out of order lies where it fits."""
        sighting, misplaced = self._chosen[number], self._misplaced[number]
        depth = float((self._measured if misplaced else self._depths)[number])
        normal = self._frame @ [*self._tilts[number], 1]
        normal /= np.linalg.norm(normal)
        return Place(
            normal=normal.tolist(),
            offset=float(normal @ (self._origin + depth * self._frame[:, 2])),
            spacing=float(self._step),
            scale=self._course.scale,
            position=depth - float(self._depths[0]),
            nearly_empty=not self._full[number],
            pose=sighting.pose,
            doubts=[*self._course.doubts, *self._doubts(number)],
        )

    def summary(self) -> str:
        """The spacing that was found."""
        steps = np.diff(self._depths) / np.diff(self._slots)
        low, high = np.percentile(steps, [5, 95]) if len(steps) else (self._step,) * 2
        said = f"The cuts lie {self._step:.3g} mm apart in the MRI"
        said += f", from {low:.3g} to {high:.3g} mm" if high - low > 0.05 * self._step else ""
        said += f"; `spacing` is {self._spacing:.3g} mm."
        if 4 * self._noise > self._step:
            said += f" A gap or a swap of under {4 * self._noise:.2g} mm would not be noticed."
        return said

    def _doubts(self, number: int) -> list[str]:
        name, doubts = self._seen[number].name, []
        if count := int(self._missing[number]):
            doubts.append(
                f"{count} section{'s seem' if count > 1 else ' seems'} to be missing between "
                f"{self._seen[number - 1].name} and {name}. "
                "If so, write `missing` in that place in the series."
            )
        if self._misplaced[number]:
            misses = np.abs(self._depths - self._measured[number])
            other = int(np.argmin(misses))
            where = f", where {self._seen[other].name} is listed" if other != number else ""
            doubts.append(
                f"It lies {misses[number]:.2g} mm from its place in the series{where}. "
                "Check the order, and declare what is `missing`."
            )
        return doubts


def _parted(seen: Sequence[Surveyed], chosen: Sequence[Sighting]) -> Array:
    """Which sections are less like the one before than is usual there, or too far to say."""
    picks = [each.sightings.index(sighting) for each, sighting in zip(seen, chosen, strict=True)]
    links = np.zeros(len(seen))
    for n, each in enumerate(seen):
        if n and np.shape(each.agreement)[1:] == (len(seen[n - 1].sightings),):
            links[n] = each.agreement[picks[n]][picks[n - 1]]
    usual = ndimage.median_filter(links, 11, mode="reflect")
    return (usual < _AKIN) | (1 - links > _UNLIKE * (1 - usual))


def _rising(values: Array, least: Array) -> Array:
    """The nearest values that rise by at least so much from each to the next."""
    floor = np.append(0, np.cumsum(least))
    return scipy.optimize.isotonic_regression(values - floor).x + floor
