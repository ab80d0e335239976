"""One way in for every image."""

from pathlib import Path

from histozarr._errors import InputError
from histozarr._units import PixelSize, parse_pixel_size
from histozarr.formats._files import check_readable
from histozarr.formats._image_store import open_image_store
from histozarr.formats._photos import open_photo
from histozarr.formats._slides import open_slide
from histozarr.formats._stores import Location, absolute, is_url
from histozarr.formats._volumes import VOLUME_SUFFIXES, open_volume
from histozarr.images._image import Image, Kind

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_image(
    source: Location | Image, pixel_size: PixelSize | None = None, *, kind: Kind | None = None
) -> Image:
    """Open a slide, a photo, a NIfTI or MGZ volume, or a store. No pixels are read.

    Args:
        source: a path, or the URL of a store. An `Image` is passed through.
        pixel_size: for a 2D image, such as `"50 um"`; a bare number means mm, and a pair x and y.
            It overrides the file's own, and is required if the file has none.
        kind: `scalar` (the default), `labels`, `vector` or `tensor`.
    """
    size = None if pixel_size is None else parse_pixel_size(pixel_size)
    if isinstance(source, Image):
        if size:
            raise InputError(f"{source.name}: is already open. Give pixel_size when opening it.")
        image = source
    else:
        image = _open(absolute(source), size, as_labels=kind == "labels")
    if kind in (None, image.kind):
        return image
    return Image(image._pyramid[:1], name=image.name, kind=kind, channels=image.channels, facts=image._facts)


def _open(location: str, pixel_size: tuple[float, ...] | None, as_labels: bool) -> Image:
    path = Path(location)
    if is_url(location) or path.suffix == ".zarr" or (path / "zarr.json").exists():
        image = open_image_store(location)
        if not pixel_size:
            return image
        if image.ndim == 2:
            return open_image_store(location, pixel_size)
    else:
        check_readable(path)
        if not path.name.lower().endswith(VOLUME_SUFFIXES):
            with path.open("rb") as file:
                is_tiff = file.read(4) in _TIFF_SIGNATURES
            return (open_slide if is_tiff else open_photo)(path, pixel_size, as_labels)
        if not pixel_size:
            return open_volume(path)
    raise InputError(f"{location}: a volume's voxel size comes from its header. Remove pixel_size.")
